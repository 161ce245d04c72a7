"""Commands that run until they are stopped."""

import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import click

from lensq_services import logs
from lensq_services.access import Access
from lensq_services.cli import flags
from lensq_services.cli.flags import command, flag, switch
from lensq_services.cli.topic_flags import sources
from lensq_services.settings import RefitterSettings, SamplerSettings, Timers
from lensq_services.watchdog import STOP_SECONDS, stop_on_signals, supervise
from lensq_stream.health import STALL_SECONDS, Health
from lensq_stream.settings import AgentSettings, KafkaSettings

if TYPE_CHECKING:
    from lensq_services.child_processes import Service

Runner = Callable[["Service"], None]


@flags.bundle(
    "run",
    flag(
        "--log-format",
        type=click.Choice(["text", "json"]),
        default="text",
        help="Write the log as text or as JSON.",
    ),
    flag(
        "--log-level",
        type=click.Choice(["debug", "info", "warning", "error"]),
        default="info",
        help="Log messages of this level and above.",
    ),
    flag(
        "--stall-timeout",
        type=click.FloatRange(1, 86_400),
        default=STALL_SECONDS,
        metavar="SECONDS",
        help="Fail the health probes when the service's work is this late, and exit when it is twice "
        "as late.",
    ),
    flag(
        "--stop-timeout",
        type=click.FloatRange(1, 86_400),
        default=STOP_SECONDS,
        metavar="SECONDS",
        help="Stop within this time of SIGTERM.",
    ),
)
def running(log_format: str, log_level: str, stall_timeout: float, stop_timeout: float) -> Runner:
    """Outermost on a command, so that a signal during its slow imports already stops it gracefully."""
    stop, health = threading.Event(), Health(stall_timeout)
    stop_on_signals(stop, stop_timeout)

    def run(service: "Service") -> None:
        logs.configure(log_format, log_level)
        supervise(partial(service, stop=stop, ready=health), health)

    return run


http = flag("--http", metavar="HOST:PORT", help="Serve /healthz, /readyz and /metrics here.")
consuming = flags.settings("consuming", AgentSettings, sources, flags.types)
refitting = flags.settings("refitting", RefitterSettings)
listening = flags.settings("listening", SamplerSettings, flags.access, flags.settings("timers", Timers))


@command(
    "agent",
    "lensq agent --kafka 127.0.0.1:9092 --topic ratings",
    "lensq agent --kafka 127.0.0.1:9092 --topic clicks --user-field actor.id --item-field sku --op add",
)
@running
@flags.db
@flags.kafka
@consuming
@http
@flags.access
def agent(
    run: Runner,
    db: str,
    kafka: KafkaSettings | None,
    consuming: AgentSettings,
    http: str | None,
    access: Access,
) -> None:
    """Run the service that reads events from Kafka into the database."""
    from lensq_services.serve import agent_work, on_store

    run(partial(on_store, db, partial(agent_work, flags.require_kafka(kafka), consuming), http, access))


@command("refitter", "lensq refitter --interval 300")
@running
@flags.db
@refitting
@http
@flags.access
def refitter(run: Runner, db: str, refitting: RefitterSettings, http: str | None, access: Access) -> None:
    """Run the service that refits whenever enough ratings have changed.

    It uses the settings that `lensq tune` or `lensq refit --save` last saved.
    """
    from lensq_services.serve import on_store, refitter_work

    run(partial(on_store, db, partial(refitter_work, refitting), http, access))


@command("sampler", "lensq sampler --listen 127.0.0.1:50051 --http 127.0.0.1:8080 --workers 4")
@running
@flags.db
@listening
def sampler(run: Runner, db: str, listening: SamplerSettings) -> None:
    """Run the service that answers requests, over gRPC and as JSON."""
    from lensq_services.serve import run_beside_sampler

    run(partial(run_beside_sampler, db, listening, {}))


@command("serve", "lensq serve --http 127.0.0.1:8080", "lensq serve --kafka 127.0.0.1:9092 --topic ratings")
@running
@flags.db
@listening
@refitting
@flags.kafka
@consuming
def serve(
    run: Runner,
    db: str,
    listening: SamplerSettings,
    refitting: RefitterSettings,
    kafka: KafkaSettings | None,
    consuming: AgentSettings,
) -> None:
    """Run all the services on one machine.

    It runs the sampler and the refitter, and with --kafka the agent, each in a process of its own. If one of
    them fails, all stop.
    """
    from lensq_services.serve import agent_work, on_store, refitter_work, run_beside_sampler

    others: dict[str, Service] = {"refitter": partial(on_store, db, partial(refitter_work, refitting))}
    if kafka is not None:
        others["agent"] = partial(on_store, db, partial(agent_work, kafka, consuming))
    run(partial(run_beside_sampler, db, listening, others, types=consuming.types))


@command(
    "demo",
    "lensq demo",
    "lensq demo --serve",
    "lensq demo --write-shop shop",
    "lensq demo --publish --kafka 127.0.0.1:9092 --topic ratings",
)
@running
@switch("--serve", "stay", help="Keep running afterwards, and serve the console while ratings trickle in.")
@switch("--console", help="Only serve the console, on a generated shop with an experiment under way.")
@flag("--listen", metavar="HOST:PORT", help="Serve gRPC here.  [default: a free port on 127.0.0.1]")
@flag("--http", metavar="HOST:PORT", default="127.0.0.1:8080", help="Serve any console here.")
@switch("--publish", help="Only produce the demo's events to --kafka, for your own agent.")
@flag("--write-shop", "shop", metavar="FOLDER", help="Only write the files of the tutorial's generated shop.")
@flags.kafka
def demo(
    run: Runner,
    stay: bool,
    console: bool,
    listen: str | None,
    http: str,
    publish: bool,
    shop: str | None,
    kafka: KafkaSettings | None,
) -> None:
    """Show lensq at work on generated films.

    It streams ratings in, fits a model, recommends, and ends with a simulated A/B experiment. It uses a
    temporary database, and needs no Kafka.
    """
    if shop is not None:
        from lensq_services.demo.shop import write_shop

        return write_shop(shop)
    from lensq_services.demo.tour import feed_kafka, run_demo, serve_shop

    # LENSQ_KAFKA alone must not put invented ratings in a real topic.
    if publish:
        return run(partial(feed_kafka, flags.require_kafka(kafka)))
    if console:
        return run(partial(serve_shop, listen, http))
    return run(partial(run_demo, listen, http if stay else None))


COMMANDS = (serve, agent, refitter, sampler, demo)
