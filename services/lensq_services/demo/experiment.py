"""The demo's last steps: two A/B experiments with simulated viewers."""

from collections.abc import Sequence

from lensq.client import Client
from lensq.placements.saving import save_placement
from lensq.store import Store
from lensq_services.cli.output import say
from lensq_services.cli.report import print_report
from lensq_services.demo.cinema import Cinema

_AGAINST_TRENDING = """
[experiment]
name = "launch"
outcome = ["rent"]

[experiment.variants.trending]
share = 0.5
goal = "trending"

[experiment.variants.personal]
share = 0.5
"""
_WITH_BARGAINS = """
[experiment]
name = "prices"
outcome = ["rent"]
metric = "revenue"

[experiment.variants.personal]
share = 0.5

[experiment.variants.bargains]
share = 0.5
ranges.price.max = 1
"""
_EARLY, _ENOUGH = 60, 800


def compare_with_trending(db: str, client: Client, cinema: Cinema) -> None:
    _save(db, _AGAINST_TRENDING)
    say("  These viewers are made to rent more from a page that suits them. Real ones may differ.")
    _visit(client, cinema, cinema.viewers[:_EARLY])
    say(f"  After {_EARLY} viewers: {client.report('home').conclusion}")
    _visit(client, cinema, cinema.viewers[_EARLY:_ENOUGH])
    say(f"  After {_ENOUGH} viewers: {client.report('home').conclusion}")


def compare_with_bargains(db: str, client: Client, cinema: Cinema) -> None:
    _save(db, _WITH_BARGAINS)
    say("  They are also made to rent a film at 0.99 about twice as readily as one at 4.99.")
    _visit(client, cinema, cinema.viewers)
    say(f"  After {len(cinema.viewers):,} viewers, `lensq report home` says:")
    print_report(client.report("home"))


def _save(db: str, placement: str) -> None:
    with Store(db) as store:
        save_placement(store, "home", placement)


def _visit(client: Client, cinema: Cinema, viewers: Sequence[str]) -> None:
    answers = client.recommend_many(viewers, 6, placement="home")
    client.record([answer.shown() for answer in answers])
    client.record([event for answer in answers for event in cinema.rentals(answer)])
