"""Commands that fit, measure and tune."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from lensq_services.cli import flags, output
from lensq_services.cli import reading as reading_flags
from lensq_services.cli.compiling import search_alongside
from lensq_services.cli.files import report_file
from lensq_services.cli.flags import FILE, command, flag, switch
from lensq_services.settings import RefitterSettings

if TYPE_CHECKING:
    from lensq.files import ReadOptions
    from lensq.fitting import FitSettings
    from lensq.store import Store

# Above this, --rank alone leaves the linear factors, which only regression uses, no larger.
_LINEAR_RANK_FOLLOWS_TO = 64
# What `refit --json` prints of a summary.
_FACTS = (
    *("method", "settings", "rank", "linear_rank", "users", "ratings_share", "items_share", "frobenius_norm"),
    *("likes", "weights", "live", "warnings", "reranker"),
)


# Each is None unless given, so that the saved setting shows through.
fit_flags = flags.all_of(
    (
        flag(
            "--method",
            type=click.Choice(["refined", "modfkv"]),
            help="Fit by subspace iteration (refined), or by Tang's Algorithm 2 as published (modfkv).",
        ),
        flag("--rank", type=int, help="Keep at most this many factors for each item."),
        flag(
            "--linear-rank",
            type=int,
            help=f"Set the rank for regression.  [default: --rank, up to {_LINEAR_RANK_FOLLOWS_TO}]",
        ),
        flag(
            "--budget",
            metavar="USERS|all",
            help="Fit to a sample of at most this many users. With all, every user is read, a part at a "
            "time.",
        ),
        flag(
            "--likes",
            type=click.Choice(["auto", "positive", "threshold", "raw", "log", "amounts"]),
            help="Say what the values mean. auto decides once whether they are stars or amounts, such as "
            "counts. positive takes any value above 0 as one like, raw takes it as it is, and log "
            "takes its logarithm.",
        ),
        flag(
            "--threshold",
            type=float,
            help="Count a value as a like if it is at least this. It implies --likes threshold.",
        ),
        flag(
            "--scale",
            metavar="WORST:BEST",
            help="Read the values as marks on this scale, such as 1:6, or 6:1 if 1 is best. The worst "
            "third are dislikes.",
        ),
        flag(
            "--unrated",
            type=float,
            help="Count this value, such as -1, as a plain like, because it means used but not rated.",
        ),
        flag("--alpha", type=float, help="Discount users with many likes by this power of their count."),
        flag("--beta", type=float, help="Discount popular items by this power of their count of likes."),
        flag("--gamma", type=float, help="Weight each factor by this power of its singular value."),
        flag("--taper", type=float, help="Set how strongly the weakest factors that are kept fade out."),
        flag("--neighbour-weight", type=float, help="Fix the weight of the item-item term."),
        flag("--rows", type=int, help="Sample this many users, with --method modfkv."),
        flag("--columns", type=int, help="Sample this many items, with --method modfkv."),
        flag("--sigma", type=float, help="Keep the singular values above this, with --method modfkv."),
        switch("--defaults", help="Start from the defaults, and not from the saved settings."),
    )
)


def settings_from(store: "Store | None", defaults: bool, **chosen: Any) -> "FitSettings":
    from msgspec.structs import replace

    from lensq.fitting import FitSettings, saved_settings

    given = {name: value for name, value in chosen.items() if value is not None}
    if "threshold" in given:
        given.setdefault("likes", "threshold")
    if "scale" in given:
        given["scale"] = _scale(given["scale"])
        given.setdefault("likes", "auto")
    elif "likes" in given:
        given["scale"] = None
    if "budget" in given:
        if given["budget"] != "all" and not given["budget"].isdecimal():
            raise click.UsageError(f"--budget must be a number of users or all, not {given['budget']!r}")
        given["budget"] = None if given["budget"] == "all" else int(given["budget"])
    if given.get("method") == "refined":
        given = {"rows": None, "columns": None, "sigma": None} | given
    base = FitSettings() if defaults or store is None else saved_settings(store)
    ranking = replace(
        base.ranking, **{name: given.pop(name) for name in base.ranking.__struct_fields__ if name in given}
    )
    if chosen["rank"] is not None:
        paper = given.get("method", base.method) == "modfkv"
        given.setdefault("linear_rank", ranking.rank if paper else min(ranking.rank, _LINEAR_RANK_FOLLOWS_TO))
    return replace(base, ranking=ranking, **given)


def _scale(text: str) -> tuple[float, float]:
    try:
        worst, best = map(float, text.split(":"))
    except ValueError:
        raise click.UsageError(
            f"--scale must be the worst and the best mark, like 1:6, not {text!r}"
        ) from None
    return worst, best


@contextmanager
def _steps() -> Iterator[Callable[[int, int, str], None]]:
    with output.progress(always=True) as progress:
        yield lambda done, total, stage: progress(stage, done, total)


@command(
    "refit",
    "lensq refit",
    "lensq refit --threshold 3.5 --save",
    "lensq refit --budget all --cluster tcp://scheduler:8786",
    "lensq refit --method modfkv --rank 10 --seed 1",
)
@flags.db
@fit_flags
@switch("--save", help="Keep these settings for later refits.")
@flags.all_of(flags.of(RefitterSettings, "cluster", "replica", "keep"))
@flags.seed
@flags.as_json
def refit(
    db: str,
    save: bool,
    cluster: str | None,
    replica: str | None,
    keep: int,
    seed: int | None,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Fit a new description (the model) to the stored ratings, and make it active.

    A setting that you do not give takes its saved value, or else its default.
    """
    import numpy as np

    from lensq import fitting
    from lensq.store import Store

    with search_alongside(), Store(db, create=save) as store:
        settings = settings_from(store, **chosen)
        if save and not store.state().ratings:
            fitting.save_settings(store, settings)
            output.note("Saved the settings. There are no ratings to fit yet.")
            return
        started = time.perf_counter()
        description = fitting.refit(
            store, settings, np.random.default_rng(seed), keep=keep, cluster=cluster, replica=replica
        )
        seconds = time.perf_counter() - started
        if save:
            fitting.save_settings(store, settings)
    summary = description.summary
    if as_json:
        facts = {name: getattr(summary, name) for name in _FACTS}
        output.print_json({"description": description.version, **facts, "seconds": seconds})
    else:
        output.say(
            f"Published description {description.version} in {seconds:.2f} s: {summary.method}, "
            f"rank {summary.rank}, from {summary.users:,} users with {summary.ratings_share:.0%} "
            f"of the ratings and {summary.items_share:.0%} of the items."
        )
        if summary.settings.ranking.likes == "auto":
            meaning = description.ranking.likes.explained()
            output.say(f"The values were read as {meaning}. Use --likes or --scale to override this.")
        if summary.verdicts:
            output.say(f"Reranker: {summary.reranker}.")
    for warning in summary.warnings:
        output.note(warning)


cutoff = flag("-n", "--count", default=20, help="Measure lists of this many items.")
fixed_seed = flag(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Seed the random choice of held-out ratings.",
)


@command(
    "evaluate",
    "lensq evaluate",
    "lensq evaluate --split last -n 10",
    "lensq evaluate --test test.csv --json",
)
@flags.db
@flag(
    "--split",
    type=click.Choice(["random", "time", "last"]),
    default="random",
    help="Hold out some of each user's ratings (random), the newest of all (time), or each user's "
    "newest (last).",
)
@flag(
    "--goal",
    type=click.Choice(["next", "taste"]),
    help="Ask for what comes next, or for overall taste.  [default: next if the held-out ratings "
    "are the later ones]",
)
@flag("--share", default=0.2, help="Hold out this share of the ratings.")
@flag("--test", type=FILE, help="Fit to all that is stored, and measure on this file.")
@cutoff
@flag(
    "--max-users",
    type=click.IntRange(1),
    default=100_000,
    help="Measure a random sample of at most this many users.",
)
@fixed_seed
@fit_flags
@reading_flags.reading
@flags.as_json
def evaluate(
    db: str,
    split: Any,
    goal: Any,
    share: float,
    test: str | None,
    count: int,
    max_users: int,
    seed: int,
    reading: "ReadOptions",
    as_json: bool,
    **chosen: Any,
) -> None:
    """Measure the recommendations on held-out ratings, beside a list of popular items.

    It changes nothing in the database.
    """
    from dataclasses import asdict

    import numpy as np

    from lensq.evaluation import stored
    from lensq.files import read_batches
    from lensq.store import Store

    with Store(db, create=False) as store, _steps() as progress:
        found = stored.evaluate(
            store,
            settings_from(store, **chosen),
            np.random.default_rng(seed),
            split=split,
            share=share,
            goal=goal,
            test=None if test is None else read_batches(test, reading, reported=report_file),
            count=count,
            max_users=max_users,
            progress=progress,
        )
    if split != "random" and test is None:
        output.note(
            "The store keeps only a pair's latest time, so if users come back to items this overstates. "
            "`lensq replay FILE` reads the log itself."
        )
    ours, baseline = asdict(found.ranking), asdict(found.popularity)
    if as_json:
        output.print_json(
            {
                **ours,
                "popularity": baseline,
                "count": count,
                "users": found.users,
                "seconds": found.fit_seconds,
            }
        )
    else:
        rows = {"ranking": "lensq", **ours}, {"ranking": "most popular", **baseline}
        output.print_table(f"Top {count}, over {found.users:,} users", rows)


@command("tune", "lensq tune && lensq refit", "lensq tune --max-rank 256 --dry-run")
@flags.db
@cutoff
@flag("--max-rank", type=int, help="Try no rank above this.  [default: up to 1024, by the catalogue's size]")
@switch("--dry-run", help="Show the best settings, but do not save them.")
@fixed_seed
@flags.as_json
def tune(db: str, count: int, max_rank: int | None, dry_run: bool, seed: int, as_json: bool) -> None:
    """Find the best ranking settings, and save them for later refits.

    It compares settings on a held-out part of the stored ratings. A saved --threshold and --budget are kept.
    """
    from dataclasses import asdict

    import msgspec
    import numpy as np

    from lensq.evaluation import stored
    from lensq.store import Store

    with Store(db, create=False) as store, _steps() as progress:
        started = time.perf_counter()
        rng = np.random.default_rng(seed)
        found = stored.tune(
            store, None, rng, count=count, max_rank=max_rank, save=not dry_run, progress=progress
        )
        seconds = time.perf_counter() - started
    if as_json:
        output.print_json({**asdict(found), "saved": not dry_run, "seconds": seconds})
        return
    output.print_pairs(msgspec.structs.asdict(found.settings))
    output.say(
        f"Validation NDCG@{count} went from {found.starting_ndcg:.4f} to {found.ndcg:.4f}, "
        f"after {found.trials:,} trials in {seconds:.1f} s."
    )
    output.say("Nothing was saved." if dry_run else "Saved. The next refit uses these settings.")


COMMANDS = (refit, evaluate, tune)
