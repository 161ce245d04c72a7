"""Logs go to standard error, one line each, as text or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

_OURS = ("lensq", "lensq_stream", "lensq_services")
# These report each retry at length. The agent reports the cause once, in its own words.
_NOISY = ("aiokafka", "faust", "kafka", "mode", "sqlalchemy", "asyncio")


def printable(text: str) -> str:
    """Spells out control characters, so that text cannot drive a terminal or forge a line."""
    return "".join(
        letter if letter.isprintable() or letter == "\u200d" else ascii(letter)[1:-1] for letter in text
    )


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {
            "time": time,
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(line)
        text = f"{time} {line['level']:7} {printable(line['message'])}"
        return f"{text}\n{line['exception']}" if record.exc_info else text


def configure(log_format: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json=log_format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    set_levels(logging.getLevelNamesMapping()[level.upper()])


def configured() -> bool:
    return any(isinstance(handler.formatter, _Formatter) for handler in logging.getLogger().handlers)


def set_levels(level: int) -> None:
    for name in _OURS:
        logging.getLogger(name).setLevel(level)
    # Never below WARNING: at DEBUG, the Kafka clients log their SASL exchange.
    for name in _NOISY:
        logging.getLogger(name).setLevel(logging.WARNING if level <= logging.DEBUG else logging.CRITICAL + 1)
