"""The `lensq` command. Each subcommand imports its machinery when it runs, so that `--help` is instant."""

import logging
import os
import sys
from typing import NoReturn

import click

from lensq.errors import LensqError
from lensq_services.cli import (
    admin,
    catalogue,
    export,
    files,
    fitting,
    placements,
    queries,
    regression,
    replay,
    report,
    services,
)
from lensq_services.cli.compiling import announce, on_first_compilation
from lensq_services.cli.config import offer_config
from lensq_services.cli.flags import CommandGroup
from lensq_services.logs import configured, printable


@click.group(
    cls=CommandGroup,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
    epilog="""lensq demo
    lensq import ratings.csv && lensq refit && lensq recommend 42""",
)
@click.version_option(package_name="lensq")
def lensq() -> None:
    """Recommend items and fit low-rank regressions, from a stream of ratings.

    Every flag can also be set in the environment, so that --read-token is LENSQ_READ_TOKEN, or in the TOML
    file that --config names. A description is what others call a model.
    """


for module in (
    files,
    export,
    fitting,
    replay,
    queries,
    catalogue,
    placements,
    report,
    regression,
    services,
    admin,
):
    for command in module.COMMANDS:
        lensq.add_command(command)
offer_config(lensq)


def main() -> NoReturn:
    # gRPC's core writes its own lines to standard error, which would break a JSON log.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        with on_first_compilation(announce):
            code = lensq.main(prog_name="lensq", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        code = 2
    except click.ClickException as error:
        code = _fail(" ".join(error.format_message().split()), error.exit_code)
    except click.Abort:
        code = _fail("interrupted", 130)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    except Exception as error:
        if os.environ.get("LENSQ_TRACEBACK"):
            raise
        code = _fail(_explain(error), 1)
    sys.exit(code or 0)


def _explain(error: Exception) -> str:
    if isinstance(error, LensqError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "lensq ran out of memory; for a refit, lower --budget or --rank"
    return f"internal error, {type(error).__name__}: {error}; set LENSQ_TRACEBACK=1 to see where"


def _fail(message: str, code: int) -> int:
    # A service's last words belong in its log, in the log's format.
    if configured():
        logging.getLogger(__name__).error("%s", message)
    else:
        click.echo(f"lensq: {printable(message)}", err=True)
    return code
