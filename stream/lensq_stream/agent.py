"""The Faust agent: reads topics into the store, counting each event exactly once."""

import logging
import secrets
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from aiokafka.errors import KafkaError

from lensq.decoding.decoder import decoder_for
from lensq.decoding.topic_source import TopicSource
from lensq.errors import InvalidInputError, UnavailableError
from lensq.store import Store
from lensq.store.tree.rows import warm_kernel
from lensq_stream.failures import explain
from lensq_stream.health import Health
from lensq_stream.membership import Membership
from lensq_stream.retry import StoppedError, patiently
from lensq_stream.settings import AgentSettings, KafkaSettings
from lensq_stream.topic import Topic
from lensq_stream.writer import TopicChangedError, TopicWriter

log = logging.getLogger(__name__)

_REJOIN_SECONDS = 1.0


def run_agent(
    store: Store, kafka: KafkaSettings, settings: AgentSettings, *, stop: threading.Event, ready: Health
) -> None:
    """Consume until `stop` is set, waiting whenever the database, the broker or a topic is not there.

    `ready` is set while the agent is in its group and waits for nothing, and no topic is held. What no retry
    can cure, such as a gap or a wrong password, raises a LensqError. A new start resumes at the right place.
    """
    sources = settings.sources or (TopicSource(kafka.topic),)
    names = ", ".join(source.topic for source in sources)
    with ExitStack() as stack, suppress(StoppedError):
        openers = {
            source.topic: partial(
                TopicWriter,
                store,
                stack.enter_context(Topic(replace(kafka, topic=source.topic))),
                decoder_for(source),
                settings,
            )
            for source in sources
        }
        # Loading or compiling takes seconds, which would otherwise delay the first batch.
        warm_kernel()
        if (types := settings.types) is not None:
            patiently(partial(store.set_types, types.weights, types.chosen), stop, ready)
        while not stop.is_set():
            patiently(partial(_check_types, store, settings), stop, ready)
            writers = {topic: patiently(opener, stop, ready) for topic, opener in openers.items()}
            group = settings.group or patiently(partial(_default_group, store), stop, ready)
            log.info("reading topic %s from %s in group %s", names, kafka.servers, group)
            try:
                Membership(writers, ready).run(group, kafka, settings, stop)
            except TopicChangedError as error:
                log.info("topic %s is not the one that was being read; checking it again", error)
            except (KafkaError, UnavailableError) as error:
                cause = error if isinstance(error, UnavailableError) else explain(error, kafka, names)
                if not isinstance(cause, UnavailableError):
                    raise cause from error
                log.warning("%s; joining the group again", cause)
                stop.wait(_REJOIN_SECONDS)


def _check_types(store: Store, settings: AgentSettings) -> None:
    """Without a map, views would be stored as plain ratings. A restore may have taken the map away."""
    if store.types():
        return
    if settings.types:
        store.set_types(settings.types.weights, settings.types.chosen)
    elif any(source.typed for source in settings.sources):
        raise InvalidInputError("--type-field and --event-type need --types, and the database has none saved")


def _default_group(store: Store) -> str:
    with store.write() as tx:
        group = tx.setting("group")
        if group is None:
            group = f"lensq-{secrets.token_hex(4)}"
            tx.set_setting("group", group)
    return group
