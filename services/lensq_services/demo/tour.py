"""Starts the services on a temporary database, and talks to them as a client would."""

import logging
import socket
import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from lensq.answers import Recommendation
from lensq.client import Client
from lensq.events.builder import batch_of
from lensq.fitting import FitSettings, save_settings
from lensq.ranking import RankingSettings
from lensq.store import Store
from lensq_services import logs
from lensq_services.child_processes import Service
from lensq_services.cli.output import print_table, say
from lensq_services.cli.queries import print_items
from lensq_services.demo.cinema import GENRES, Cinema, genre_of
from lensq_services.demo.experiment import compare_with_bargains, compare_with_trending
from lensq_services.demo.fortnight import fill_store
from lensq_services.sampler import SamplerSettings, run_sampler
from lensq_services.serve import on_store, refitter_work, run_beside_sampler
from lensq_services.settings import RefitterSettings
from lensq_stream.health import Health
from lensq_stream.retry import StoppedError
from lensq_stream.settings import KafkaSettings

_RATINGS, _WAVES = 30_000, 3
_HERO, _SCI_FI, _WESTERNS = "ada", 6, 3


def run_demo(listen: str | None, http: str | None, *, stop: threading.Event, ready: Health) -> None:
    """Show the loop. With `http`, stay up afterwards and serve the console there."""
    logs.set_levels(logging.WARNING)
    settings = SamplerSettings(listen or _free_address(), http)
    cinema = Cinema(np.random.default_rng(0))
    with tempfile.TemporaryDirectory(prefix="lensq-demo-") as folder, ThreadPoolExecutor(1) as pool:
        db = str(Path(folder, "demo.db"))
        with Store(db) as store:
            # So few genres need few directions. On real ratings `lensq tune` finds the number.
            save_settings(store, FitSettings(linear_rank=12, ranking=RankingSettings(rank=len(GENRES))))
        refitter: Service = partial(
            on_store, db, partial(refitter_work, RefitterSettings(interval=1 if not http else 20))
        )
        say("Starting a sampler and a refitter. The first run also compiles their kernels.")
        services = pool.submit(
            run_beside_sampler, db, settings, {"refitter": refitter}, stop=stop, ready=ready
        )
        try:
            with suppress(StoppedError), Client(settings.listen, timeout=120) as client:
                wait = partial(_wait, services, stop)
                wait(ready.is_set)
                _tour(client, cinema, wait)
                _step(7, "A simulated experiment: do personal pages rent more films than the trending list?")
                compare_with_trending(db, client, cinema)
                _step(8, "Another one: would a page of bargains do better still?")
                compare_with_bargains(db, client, cinema)
                if http:
                    say("")
                    say(f"Console: http://{http}/?user={_HERO}  gRPC: {settings.listen}  Ctrl-C ends it.")
                    while not stop.wait(0.5):
                        client.record(cinema.ratings(10))
        finally:
            stop.set()
            services.result()


def serve_shop(listen: str | None, http: str, *, stop: threading.Event, ready: Health) -> None:
    """Serve the console on the invented shop until `stop` is set. What is saved there is not kept."""
    settings = SamplerSettings(listen or _free_address(), http)
    say("Generating a shop and two weeks of its visits. The first run also compiles lensq's kernels.")
    with tempfile.TemporaryDirectory(prefix="lensq-demo-") as folder:
        with Store(db := str(Path(folder, "shop.db"))) as store:
            fill_store(store)
        say(f"Console: http://{http}/  gRPC: {settings.listen}  Ctrl-C ends it.")
        run_sampler(db, settings, stop=stop, ready=ready)


def feed_kafka(kafka: KafkaSettings, *, stop: threading.Event, ready: Health) -> None:
    from lensq_stream.producer import publish

    cinema = Cinema(np.random.default_rng(0))
    events = publish([batch_of([*cinema.catalogue(), *cinema.ratings(_RATINGS)])], kafka)
    say(f"Published {events:,} events to {kafka.topic}. Try `lensq recommend viewer-1`.")


def _tour(client: Client, cinema: Cinema, wait: Callable[[Callable[[], bool]], None]) -> None:
    _step(1, "Ratings stream in over gRPC")
    past = ({"user": _HERO, "item": cinema.film("sci-fi", place), "value": 5} for place in range(_SCI_FI))
    client.record([*cinema.catalogue(), *past])
    for _ in range(_WAVES):
        client.record(cinema.ratings(_RATINGS // _WAVES))
        status = client.status()
        say(f"  {status.ratings:,} ratings by {status.users:,} viewers of {status.items:,} films")

    _step(2, "The refitter notices, and publishes a description, which is the fitted model")
    wait(lambda: client.status().events_since_refit == 0)
    wait(lambda: client.recommend(_HERO).description == client.status().description)
    spectrum = client.spectrum()
    values = ", ".join(f"{value:.0f}" for value in spectrum.singular_values[:8])
    say(f"  Description {spectrum.description}, with singular values {values}, …")

    _step(3, f"Ada has rated {_SCI_FI} films, all of them science fiction")
    before = client.recommend(_HERO, 6, explain=1)
    print_items(f"  Her top six, from description {before.description}:", before.items)

    _step(4, "Her taste changes. Each western that she rates counts on the very next answer")
    for place in range(_WESTERNS):
        film = cinema.film("western", place)
        client.record([{"user": _HERO, "item": film, "value": 5}])
        after = client.recommend(_HERO, 6, explain=1)
        say(f"  After {cinema.titles[film]}: {_genres(after)}")
    print_items(f"  What comes next for her, from description {after.description}:", after.items)
    say(f"  Asked for her overall taste instead: {_genres(client.recommend(_HERO, 6, goal='taste'))}")

    _step(5, "Draws explore, and each comes with its exact probability")
    print_items("", client.recommend(_HERO, 3, mode="draw", probabilities=True, seed=1).items)

    _step(6, "A regression: 300 viewers told us what they spend on popcorn. Which films predict it?")
    weights = client.solve(cinema.popcorn(300), rank=len(GENRES), top=4).weights
    print_table(
        "", ({"item": film, "title": cinema.titles[film], "weight": x} for film, x in weights.items())
    )


def _genres(answer: Recommendation) -> str:
    counts = Counter(genre_of(item.item) for item in answer.items)
    return ", ".join(f"{count} {genre}" for genre, count in counts.most_common())


def _step(number: int, text: str) -> None:
    say("")
    say(f"{number}. {text}")


def _wait(services: Future[None], stop: threading.Event, condition: Callable[[], bool]) -> None:
    while not condition():
        if stop.wait(0.05) or services.done():
            raise StoppedError


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"
