"""The demo's last step: an A/B experiment against the trending list, with simulated viewers."""

from lensq.client import Client
from lensq.placements.saving import save_placement
from lensq.store import Store
from lensq_services.cli.output import say
from lensq_services.cli.report import print_report
from lensq_services.demo.cinema import Cinema

_PLACEMENT = """
[experiment]
name = "simulated"
outcome = ["rent"]

[experiment.variants.trending]
share = 0.5
goal = "trending"

[experiment.variants.personal]
share = 0.5
"""
_VISITORS = 60, 740


def run_experiment(db: str, client: Client, cinema: Cinema) -> None:
    with Store(db) as store:
        save_placement(store, "home", _PLACEMENT)
    say("  These viewers are made to rent more from a page that suits them. Real ones may differ.")
    visited = 0
    for count in _VISITORS:
        if visited:
            say(f"  After {visited} viewers: {client.report('home').conclusion}")
        answers = client.recommend_many(cinema.viewers[visited : visited + count], 6, placement="home")
        client.record([answer.shown() for answer in answers])
        client.record([event for answer in answers for event in cinema.rentals(answer)])
        visited += count
    say(f"  After {visited} viewers, `lensq report home` says:")
    print_report(client.report("home"))
