"""The store that the demo's console opens on."""

import re

import lensq
from lensq_services.demo.fortnight import fill_store
from lensq_services.demo.pages import PAGES
from tests.support.commands import run


def test_the_cheap_variant_converts_more_and_earns_less_and_every_placement_has_its_days(tmp_path):
    db = tmp_path / "shop.db"
    with lensq.Store(db) as store:
        fill_store(store)
        for name in {name for page in PAGES.values() for name in page}:
            days = lensq.Sampler(store).report(name).days
            assert len(days) >= 14 and sum(day.revenue for day in days) > 0

    *_, note, _, conclusion = run("report", "home", "--db", db).out.splitlines()
    assert re.fullmatch(
        r"Compared with personal, cheap converts more .*, but earns less, .* EUR for each user\.", conclusion
    )
    assert "capped at" in note
    report = run("report", "email", "--db", db, "--json").json
    last, text = report["days"][-1], run("report", "email", "--db", db).out
    assert re.search(rf"{last['date']} +{last['showings']} +{last['clicks']} +{last['revenue']:,.2f}", text)
    assert "not a lift" in text
