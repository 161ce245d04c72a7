"""Each method of SamplerService: read the request, call `Sampler`, write the response."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import Message

from lensq.admin import Admin
from lensq.engine import Sampler
from lensq.engine.browsing import page_start
from lensq.engine.steps import Stepped
from lensq.errors import InvalidInputError
from lensq.requests.checks import check_count
from lensq.requests.options import RecommendOptions, declared
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.events import event_to_mapping
from lensq.v1.fields import given_values
from lensq_services.access import PUBLIC, READERS, WRITERS, Caller, Grant, open_to
from lensq_services.sampler import responses
from lensq_services.sampler.public import PublicGuard

SERVICE = wire.DESCRIPTOR.services_by_name["SamplerService"]

_OPTIONS = declared(RecommendOptions)


class Methods:
    """Each method is told who called, and states with `open_to` who may.

    A long method yields its response in parts, so that it can be dropped as soon as its caller goes.
    """

    def __init__(self, store: Store, sampler: Sampler, guard: PublicGuard) -> None:
        self._guard = guard
        self._store = store
        self._sampler = sampler
        self._admin = Admin(store, sampler)

    @open_to(READERS | PUBLIC)
    def Recommend(self, request: wire.RecommendRequest, caller: Caller) -> wire.RecommendResponse:
        self._guard.admit_question(request, caller)
        response = responses.recommendation(self._sampler.recommend(**_arguments(request)))
        self._guard.release([response], caller)
        return response

    @open_to(READERS | PUBLIC)
    def Page(self, request: wire.PageRequest, caller: Caller) -> wire.PageResponse:
        self._guard.admit_question(request, caller)
        response = responses.page(self._sampler.page(**_arguments(request)))
        self._guard.release([*response.rows, *response.left_out], caller)
        return response

    @open_to(READERS, bulk=True)
    def RecommendMany(
        self, request: wire.RecommendManyRequest, caller: Caller
    ) -> Iterator[wire.RecommendManyResponse]:
        for answer in self._sampler.recommend_each(**_arguments(request, users=[])):
            yield wire.RecommendManyResponse(recommendations=[responses.recommendation(answer)])

    @open_to(READERS)
    def Similar(self, request: wire.SimilarRequest, caller: Caller) -> wire.SimilarResponse:
        return responses.similar(self._sampler.similar(**_arguments(request, item="")))

    @open_to(READERS, bulk=True)
    def Solve(self, request: wire.SolveRequest, caller: Caller) -> Iterator[wire.SolveResponse]:
        steps = Stepped(self._sampler.regressions.solve(**_arguments(request, labels={})))
        yield from (wire.SolveResponse() for _ in steps)
        yield responses.solution(steps.answer)

    @open_to(READERS, bulk=True)
    def Audience(self, request: wire.AudienceRequest, caller: Caller) -> Iterator[wire.AudienceResponse]:
        arguments = _arguments(request) if request.HasField("item") else _arguments(request, labels={})
        steps = Stepped(self._sampler.regressions.audience(**arguments))
        yield from (wire.AudienceResponse() for _ in steps)
        yield responses.audience(steps.answer)

    @open_to(READERS)
    def Spectrum(self, request: wire.SpectrumRequest, caller: Caller) -> wire.SpectrumResponse:
        return responses.plain(wire.SpectrumResponse, self._sampler.spectrum())

    @open_to(READERS)
    def Component(self, request: wire.ComponentRequest, caller: Caller) -> wire.ComponentResponse:
        return responses.component(self._sampler.component(**_arguments(request, index=0)))

    @open_to(READERS)
    def Approximate(self, request: wire.ApproximateRequest, caller: Caller) -> wire.ApproximateResponse:
        return responses.approximation(self._sampler.approximate(**_arguments(request, user="", items=[])))

    @open_to(READERS)
    def Ratings(self, request: wire.RatingsRequest, caller: Caller) -> wire.RatingsResponse:
        found = self._sampler.ratings(**_arguments(request, user=""))
        return wire.RatingsResponse(ratings=[responses.plain(wire.Rating, rating) for rating in found])

    @open_to(READERS, bulk=True)
    def ListItems(self, request: wire.ListItemsRequest, caller: Caller) -> wire.ListItemsResponse:
        page = self._sampler.items(**_arguments(request))
        items = [responses.plain(wire.Item, item) for item in page.items]
        return responses.plain(wire.ListItemsResponse, page, items=items)

    @open_to(READERS, bulk=True)
    def ListNames(self, request: wire.ListNamesRequest, caller: Caller) -> wire.ListNamesResponse:
        return responses.plain(wire.ListNamesResponse, self._sampler.names(**_arguments(request)))

    @open_to(READERS, bulk=True)
    def ListUsers(self, request: wire.ListUsersRequest, caller: Caller) -> wire.ListUsersResponse:
        count = check_count(request.count if request.HasField("count") else 1000)
        users, following = self._store.users_from(page_start(request.page_token), count)
        return wire.ListUsersResponse(
            users=users, next_page_token="" if following is None else str(following)
        )

    @open_to(WRITERS | Grant.USER)
    def Record(self, request: wire.RecordRequest, caller: Caller) -> wire.RecordResponse:
        self._guard.admit_events(request, caller)
        answer = self._sampler.record(
            map(event_to_mapping, request.events), request_id=request.request_id or None
        )
        return responses.plain(wire.RecordResponse, answer)

    @open_to(READERS, bulk=True)
    def Report(self, request: wire.ReportRequest, caller: Caller) -> wire.ReportResponse:
        answer = self._sampler.report(**_arguments(request, placement=""))
        variants = [responses.plain(wire.VariantReport, variant) for variant in answer.variants]
        days = [responses.plain(wire.DayReport, day) for day in answer.days]
        return responses.plain(wire.ReportResponse, answer, variants=variants, days=days)

    @open_to(READERS)
    def Status(self, request: wire.StatusRequest, caller: Caller) -> wire.StatusResponse:
        return responses.plain(wire.StatusResponse, self._sampler.status())

    @open_to(Grant.ADMIN)
    def ListDocuments(self, request: wire.ListDocumentsRequest, caller: Caller) -> wire.ListDocumentsResponse:
        return wire.ListDocumentsResponse(documents=map(responses.document, self._admin.list_documents()))

    @open_to(Grant.ADMIN)
    def ReadDocument(self, request: wire.ReadDocumentRequest, caller: Caller) -> wire.ReadDocumentResponse:
        found = self._admin.read_document(**_arguments(request, name=None))
        return wire.ReadDocumentResponse(document=responses.document(found))

    @open_to(Grant.ADMIN, bulk=True)
    def CheckDocument(self, request: wire.CheckDocumentRequest, caller: Caller) -> wire.CheckDocumentResponse:
        review = self._admin.check_document(**_arguments(request, name=None, text=""))
        fault = None if review.fault is None else responses.finding(review.fault)
        return wire.CheckDocumentResponse(fault=fault, warnings=map(responses.finding, review.warnings))

    @open_to(Grant.ADMIN)
    def SaveDocument(self, request: wire.SaveDocumentRequest, caller: Caller) -> wire.SaveDocumentResponse:
        result = self._admin.save_document(**_arguments(request, name=None, text=""))
        return wire.SaveDocumentResponse(result=responses.save_result(result))

    @open_to(Grant.ADMIN)
    def DeleteDocument(
        self, request: wire.DeleteDocumentRequest, caller: Caller
    ) -> wire.DeleteDocumentResponse:
        result = self._admin.delete_document(**_arguments(request, name=None))
        return wire.DeleteDocumentResponse(result=responses.save_result(result))

    @open_to(Grant.ADMIN)
    def ListRevisions(self, request: wire.ListRevisionsRequest, caller: Caller) -> wire.ListRevisionsResponse:
        found = self._admin.list_revisions(**_arguments(request, name=None))
        return wire.ListRevisionsResponse(revisions=[responses.plain(wire.Revision, each) for each in found])

    @open_to(Grant.ADMIN)
    def RestoreRevision(
        self, request: wire.RestoreRevisionRequest, caller: Caller
    ) -> wire.RestoreRevisionResponse:
        result = self._admin.restore_revision(**_arguments(request, name=None, revision=0))
        return wire.RestoreRevisionResponse(result=responses.save_result(result))

    @open_to(Grant.ADMIN)
    def ListRules(self, request: wire.ListRulesRequest, caller: Caller) -> wire.ListRulesResponse:
        found = self._admin.list_rules(**_arguments(request))
        return wire.ListRulesResponse(rules=[responses.plain(wire.RuleStatus, each) for each in found])

    @open_to(Grant.ADMIN)
    def Preview(self, request: wire.PreviewRequest, caller: Caller) -> wire.PreviewResponse:
        arguments = _arguments(request.page) | given_values(request)
        arguments.pop("page", None)
        return wire.PreviewResponse(page=responses.page(self._admin.preview(**arguments)))


def _arguments(request: Message, **required: object) -> dict[str, Any]:
    """A request's fields are `Sampler`'s arguments. Those in `required` have no default there."""
    arguments: dict[str, Any] = required | given_values(request)
    for group in ("filters", "options"):
        if group in arguments:
            arguments.update(given_values(arguments.pop(group)))
    for name in arguments.pop("given", ()):
        if name not in _OPTIONS:
            raise InvalidInputError(f"given has {name[:100]!r}, which is not a filter or an option")
        arguments.setdefault(name, _OPTIONS[name].default)
    if "history" in arguments:
        history = arguments["history"]
        if history.values and history.entries:
            raise InvalidInputError("history takes values or entries, and only one of them")
        arguments["history"] = [given_values(entry) for entry in history.entries] or dict(history.values)
    return arguments
