"""Fetches schemas from a registry that speaks Confluent's REST API."""

import base64
import ssl
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote

import msgspec

from lensq.decoding.tls import client_context
from lensq.decoding.topic_source import RegistrySettings
from lensq.errors import AccessError, InvalidInputError, LimitError, UnavailableError

_TIMEOUT_SECONDS = 5.0
_ANSWER_BYTES = 16 * 2**20
_REFERENCES = 200


class Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int


class Schema(msgspec.Struct):
    text: str = msgspec.field(name="schema")
    kind: str | None = msgspec.field(name="schemaType", default=None)
    references: list[Reference] | None = None


class Registry:
    """InvalidInputError means that there is no such schema, and UnavailableError that no one can say."""

    def __init__(self, settings: RegistrySettings) -> None:
        self._settings = settings
        self._name = f"the schema registry at {settings.url}"
        context = client_context("--registry", settings.ca, settings.cert, settings.key)
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))

    def schema(self, number: int) -> Schema:
        return self._fetch(f"schemas/ids/{number}", "the registry does not have it")

    def imports(self, schema: Schema) -> dict[str, str]:
        """The text of each schema that this one refers to, by name, each after those that it needs."""
        texts: dict[str, str] = {}
        asked: set[str] = set()

        def visit(parent: Schema) -> None:
            for reference in parent.references or ():
                if reference.name in asked:
                    continue
                asked.add(reference.name)
                if len(asked) > _REFERENCES:
                    raise LimitError(f"it refers to more than the limit of {_REFERENCES} schemas")
                path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
                missing = f"the registry does not have {reference.name!r}, which it refers to"
                # A subject that was deleted softly still serves the records that were written with it.
                child = self._fetch(path, missing, "&deleted=true")
                visit(child)
                texts[reference.name] = child.text

        visit(schema)
        return texts

    def _fetch(self, path: str, missing: str, query: str = "") -> Schema:
        # With format=serialized, a protobuf schema comes compiled. The other kinds come as they always do.
        status, body = self._get(f"{path}?format=serialized{query}")
        if status in (401, 403):
            raise AccessError(f"{self._name} refused access; see --registry-username and --registry-password")
        try:
            if status == 200:
                return msgspec.json.decode(body, type=Schema)
            # Only the registry's own codes say that a schema is missing. A bare 404 is a proxy or a wrong
            # URL, and must not turn a whole topic into dead letters.
            if status == 404 and msgspec.json.decode(body, type=dict).get("error_code") in range(
                40400, 40500
            ):
                raise InvalidInputError(missing)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            pass
        raise UnavailableError(
            f"{self._name} gave HTTP {status} and no schema; if it is up, check --registry"
        )

    def _get(self, path: str) -> tuple[int, bytes]:
        settings = self._settings
        accept = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        request = urllib.request.Request(f"{settings.url.rstrip('/')}/{path}", headers=accept)
        if settings.username:
            secret = base64.b64encode(f"{settings.username}:{settings.password}".encode()).decode()
            # A redirect to another host does not get the password.
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        try:
            try:
                response: Any = self._opener.open(request, timeout=_TIMEOUT_SECONDS)
            except HTTPError as error:
                response = error
            with response:
                return response.status, response.read(_ANSWER_BYTES)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise AccessError(
                    f"the certificate of {self._name} is not trusted: {cause.verify_message}; "
                    "see --registry-ca"
                ) from None
            raise UnavailableError(
                f"cannot reach {self._name}: {getattr(cause, 'strerror', '') or cause}"
            ) from None
