import re

import pytest

from lensq.experiments.reporting import report
from lensq.placements.saving import save_placement
from lensq_services.console import rendering
from tests.support.experiments import HOME, START, launch, showing


@pytest.mark.parametrize("others", [[], ["basket"]], ids=["alone", "shared"])
def test_a_lift_gets_no_colour_while_the_split_is_wrong(sqlite_store, others):
    launch(sqlite_store)
    for name in others:
        save_placement(sqlite_store, name, HOME)
    for variant, buyers in (("control", 10), ("personal", 200)):
        users = [f"{variant}{number}" for number in range(400)]
        sqlite_store.record(showing(user, user, ["x"], 0, variant) for user in users)
        bought = {"item": "x", "type": "buy", "timestamp": START + 1}
        sqlite_store.record(bought | {"user": user} for user in users[:buyers])
    found = report(sqlite_store, "home")
    assert found.variants[1].low > 0 and "The split of users is wrong" in found.warnings[0]
    table = rendering._templates.get_template("results.html").module.table(found, "conversion")
    assert re.findall(r'class="interval".*aria-label="(.*)"', table) == ["no lift", "unproven"]
