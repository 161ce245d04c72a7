"""What an answer costs in process, from a real store and a fitted description.

Our times are of `Sampler`, so they include reading the user's row. implicit is handed the same item factors
and each user's finished vector. Both sides use one thread.
"""

import argparse
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from implicit.cpu.als import AlternatingLeastSquares
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.synthetic import Chunk, Population
from lensq.engine import Sampler
from lensq.fitting import Description, FitSettings, refit, roll_back
from lensq.ranking import RankingSettings
from lensq.store import Store

SETTINGS = FitSettings(linear_rank=2, budget=None, ranking=RankingSettings(rank=64))
SMALL_ITEMS = 10_000
ROUNDS = 5
# Ours get a new user on every call, so that no cache has seen their items. implicit scans them all anyway.
OUR_CALLS, THEIR_CALLS = 400, 20


@contextmanager
def fitted_store(items: int) -> Iterator[tuple[Store, Description]]:
    """Generated ratings, and one more for each item, so that the whole catalogue is in the fit."""
    rng = np.random.default_rng(0)
    users = max(items // 10, 10_000)
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder) / "lensq.db") as store:
        raters = np.sort(rng.integers(users, size=items))
        store.apply(Chunk(raters, np.arange(items), np.ones(items), np.zeros(items, np.int64)).batch())
        for batch in Population(users, items).batches():
            store.apply(batch)
        yield store, refit(store, SETTINGS, rng)


def implicit_model(
    store: Store, description: Description
) -> tuple[AlternatingLeastSquares, sparse.csr_matrix]:
    ranking = description.ranking
    with store.snapshot() as snapshot:
        users = snapshot.user_indices([f"u{number}" for number in range(ROUNDS * THEIR_CALLS)])
        rows = sparse.csr_matrix(snapshot.sparse_rows(users))
    inputs = rows.copy()
    inputs.data = ranking.settings.like(rows.data) * ranking.input_weights[rows.indices]
    model = AlternatingLeastSquares(factors=ranking.rank, num_threads=1)
    model.item_factors, model.user_factors = ranking.factors, inputs.astype(np.float32) @ ranking.factors
    return model, rows


def median_micros(works: dict[str, tuple[Callable[[int], object], int]]) -> dict[str, float]:
    """The works take turns, so that a slow spell of the machine falls on all of them."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for turn, (name, (work, calls)) in itertools.product(range(ROUNDS), works.items()):
        for number in range(turn * calls, (turn + 1) * calls):
            started = time.perf_counter()
            work(number)
            times[name].append(time.perf_counter() - started)
    return {name: 1e6 * statistics.median(taken) for name, taken in times.items()}


def latency(small_store: Store, items: int) -> None:
    with fitted_store(items) as (store, description), threadpool_limits(1):
        large, small = Sampler(store), Sampler(small_store)
        model, rows = implicit_model(store, description)
        own_rows = [rows[number] for number in range(rows.shape[0])]
        for number, row in enumerate(own_rows[:THEIR_CALLS]):
            ours = [item.score for item in large.recommend(f"u{number}").items]
            np.testing.assert_allclose(ours, model.recommend(number, row)[1], rtol=1e-3)
        micros = median_micros(
            {
                "top": (lambda number: large.recommend(f"u{number}"), OUR_CALLS),
                "draws": (lambda number: large.recommend(f"u{number}", mode="draw"), OUR_CALLS),
                "small": (lambda number: small.recommend(f"u{number}", mode="draw"), OUR_CALLS),
                "implicit": (lambda number: model.recommend(number, own_rows[number]), THEIR_CALLS),
                "similar": (lambda number: large.similar(f"i{number}"), THEIR_CALLS),
                "implicit similar": (model.similar_items, THEIR_CALLS),
                "probabilities": (
                    lambda number: large.recommend(f"u{number}", mode="draw", probabilities=True),
                    THEIR_CALLS,
                ),
            }
        )

    def compare(work: str, ours: str, peer: str, theirs: str, goal: str, *, faster: bool = True) -> None:
        ratio = micros[theirs] / micros[ours]
        verdict = f"{ratio:.1f}× faster" if faster else f"{1 / ratio:.1f}× the time"
        times = f"{micros[ours]:,.0f} µs | {peer}: {micros[theirs]:,.0f} µs"
        print(f"| {work} from {items:,} items, rank 64 | {times} | {verdict} | {goal} |")

    compare("10 draws", "draws", "implicit's top 10", "implicit", "50× faster")
    compare("10 draws", "draws", f"from {SMALL_ITEMS:,} items", "small", "at most 3×", faster=False)
    compare("exact top 10", "top", "implicit's top 10", "implicit", "5× faster")
    compare("10 similar", "similar", "implicit's `similar_items`", "implicit similar", "none")
    compare(
        "10 draws with probabilities", "probabilities", "implicit's top 10", "implicit", "none", faster=False
    )


def memory(store: Store, swaps: int) -> None:
    """Each swap loads one of two descriptions anew, while requests go on."""
    versions = itertools.cycle([store.state().description, refit(store, SETTINGS).version])
    resident = []
    with Sampler(store, background=True) as sampler:
        for version in itertools.islice(versions, swaps):
            roll_back(store, version)
            while sampler.recommend("u0", draws=5).description != version:
                time.sleep(0.001)
            resident.append(psutil.Process().memory_info().rss / 2**20)
    tenth = max(swaps // 10, 1)
    early, late = max(resident[:tenth]), max(resident[-tenth:])
    print(
        f"| resident memory after {swaps} swaps, {SMALL_ITEMS:,} items | {late:.0f} MB "
        f"| after {tenth}: {early:.0f} MB | {late / early:.2f}× | flat |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--swaps", type=int, default=200)
    arguments = parser.parse_args()
    with fitted_store(SMALL_ITEMS) as (store, _):
        memory(store, arguments.swaps)
        latency(store, arguments.items)


if __name__ == "__main__":
    main()
