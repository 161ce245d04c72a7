"""Makes a function of `calls` into a method of a client."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def named_after(build: Callable[..., Any], method: Method) -> Method:
    """So that `help` and `inspect` show the call's own arguments, and the answer that it gives."""
    signature = inspect.signature(build)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    functools.update_wrapper(method, build, ("__name__", "__doc__"))
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[own, *signature.parameters.values()],
        return_annotation=signature.return_annotation.__args__[0],
    )
    return method
