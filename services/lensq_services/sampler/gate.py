"""Checks each call's token from its headers, before any of its body is read."""

from collections.abc import Callable
from typing import Any, NoReturn

import grpc
from grpc import StatusCode

from lensq_services.access import Access, Grant, bearer_token
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import SERVICE, WRITES

_NAMES = {f"/{SERVICE.full_name}/{method.name}": method.name for method in SERVICE.methods}
# Load balancers probe without a token, and learn only whether the server is up.
_PROBE = "/grpc.health.v1.Health/Check"


class Gate(grpc.ServerInterceptor):
    def __init__(self, access: Access, meter: Meter) -> None:
        self._access = access
        self._meter = meter

    def intercept_service(self, continuation: Callable[[Any], Any], details: grpc.HandlerCallDetails) -> Any:
        if details.method == _PROBE:
            return continuation(details)
        header = next((value for key, value in details.invocation_metadata if key == "authorization"), "")
        grant = self._access.grant(bearer_token(str(header)))
        name = _NAMES.get(details.method)
        if grant is Grant.NOTHING:
            problem = (
                "the token is wrong" if header else 'a token is needed, as "authorization: Bearer TOKEN"'
            )
            return self._refusal(name, StatusCode.UNAUTHENTICATED, problem)
        if grant is Grant.READ and name in WRITES:
            return self._refusal(name, StatusCode.PERMISSION_DENIED, f"{name} needs the write token")
        return continuation(details)

    def _refusal(self, name: str | None, code: StatusCode, problem: str) -> Any:
        if name is not None:
            self._meter.begin()
            self._meter.end(name, code, 0.0)

        def refuse(_: object, context: grpc.ServicerContext) -> NoReturn:
            context.abort(code, problem)

        # gRPC reads a unary call's body before its handler runs, but leaves a stream's unread.
        return grpc.stream_unary_rpc_method_handler(refuse)
