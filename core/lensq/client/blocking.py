"""`Client`, whose methods wait for their answers."""

import time
from collections.abc import Callable, Iterator
from typing import Concatenate, ParamSpec, Self

import grpc

from lensq.client import admin_calls, calls
from lensq.client.calls import Answer, Exchange, named_after
from lensq.client.connection import Connection

Arguments = ParamSpec("Arguments")


def _method(
    build: Callable[Arguments, Exchange[Answer]],
) -> Callable[Concatenate["Client", Arguments], Answer]:
    def method(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        return self._send(build(*args, **kwargs))

    return named_after(build, method)


class Client(Connection):
    """Running samplers, with the methods, answers and errors of `Sampler`. Threads may share one."""

    _library = grpc

    recommend = _method(calls.recommend)
    recommend_many = _method(calls.recommend_many)
    page = _method(calls.page)
    similar = _method(calls.similar)
    solve = _method(calls.solve)
    audience = _method(calls.audience)
    spectrum = _method(calls.spectrum)
    component = _method(calls.component)
    approximate = _method(calls.approximate)
    ratings = _method(calls.ratings)
    items = _method(calls.items)
    names = _method(calls.names)
    record = _method(calls.record)
    report = _method(calls.report)
    status = _method(calls.status)

    list_documents = _method(admin_calls.list_documents)
    read_document = _method(admin_calls.read_document)
    check_document = _method(admin_calls.check_document)
    save_document = _method(admin_calls.save_document)
    delete_document = _method(admin_calls.delete_document)
    list_revisions = _method(admin_calls.list_revisions)
    restore_revision = _method(admin_calls.restore_revision)
    list_rules = _method(admin_calls.list_rules)
    preview = _method(admin_calls.preview)

    def users(self) -> Iterator[str]:
        """The id of every user with a rating, fetched a page at a time."""
        token = None
        while token != "":
            page, token = self._send(calls.list_users(token or ""))
            yield from page

    def close(self) -> None:
        for channel in self._channels():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, call: Exchange[Answer]) -> Answer:
        for attempt in self._attempts(call.request):
            if attempt.pause:
                time.sleep(attempt.pause)
            try:
                return call.read(attempt.method(attempt.body, **attempt.arguments))
            except grpc.RpcError as failure:
                error = attempt.failed(failure)
        raise error
