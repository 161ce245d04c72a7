"""The command that judges the sampler on a log, event by event."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from lensq.errors import NotFoundError
from lensq_services.cli import files, fitting, flags, output
from lensq_services.cli.flags import command, flag, switch

if TYPE_CHECKING:
    from lensq.files import ReadOptions


@command("replay", "lensq replay ratings.csv", "lensq replay ratings.csv --max-events 2000 --rank 64 --json")
@click.argument("file", type=files.DATA)
@flags.db
@files.items
@flag("-n", "--count", default=10, help="Measure lists of this many items.")
@flag("--share", default=0.2, help="Predict this share of the log, at its end.")
@flag("--refits", default=10, help="Refit this many times, spread over the part that is predicted.")
@flag("--max-events", default=20_000, help="Predict a random sample of at most this many baskets.")
@switch(
    "--include-seen",
    help="Let the lists hold seen items, and also measure each user's own favourites. Without this flag, "
    "a repeat counts as a miss.",
)
@flag(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Seed the sample, and the order of events with the same time.",
)
@fitting.fit_flags
@files.loading
@flags.as_json
def replay(
    file: str,
    db: str,
    items: str | None,
    count: int,
    share: float,
    refits: int,
    max_events: int,
    include_seen: bool,
    seed: int,
    options: "ReadOptions",
    as_json: bool,
    **chosen: Any,
) -> None:
    """Measure how well lensq predicts a log, beside popular and trending lists.

    The log goes through a temporary store in order of time. lensq is asked once before each basket, which is
    one user's events with the same time. If --db exists, its settings and event types are used.
    """
    import numpy as np

    from lensq.evaluation import replaying
    from lensq.files import read_batches
    from lensq.store import Store

    settings = fitting.settings_from(None, **chosen | {"defaults": True})
    with suppress(NotFoundError), Store(db, create=False) as store:
        settings = fitting.settings_from(store, **chosen)
        options = replace(options, types=store.types()) if options.types is None else options
    log = list(read_batches(file, options, items=items, reported=files.report_file))
    with output.progress() as progress:
        found = replaying.replay(
            log,
            settings,
            np.random.default_rng(seed),
            count=count,
            share=share,
            refits=refits,
            max_events=max_events,
            include_seen=include_seen,
            types=options.types,
            progress=lambda done, total, stage: progress(stage, done, total),
        )
    if as_json:
        output.print_json(found)
        return
    lists = {"lensq": found, "most popular": found.popularity, "trending": found.trending}
    if found.favourites:
        lists["own favourites"] = found.favourites
    output.print_table(
        f"Top {count}, asked before {found.events:,} likes in {found.baskets:,} baskets, "
        f"with {found.refits} refits",
        ({"ranking": name, "ndcg": each.ndcg, "hit rate": each.hit_rate} for name, each in lists.items()),
    )


COMMANDS = (replay,)
