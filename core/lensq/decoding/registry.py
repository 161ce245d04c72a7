"""Fetches schemas from a registry that speaks Confluent's REST API.

It asks only what Confluent's own clients ask, since Karapace and Apicurio are tested against those.
"""

import base64
import ssl
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote

import msgspec

from lensq.decoding.topic_source import RegistrySettings, SetupError, UnknownSchemaError
from lensq.errors import AccessError, LimitError, UnavailableError
from lensq.v1.credentials import client_context

_TIMEOUT_SECONDS = 5.0
_ANSWER_BYTES = 16 * 2**20
_REFERENCES = 200
# Karapace answers a user who lacks the right as if the schema did not exist.
_HIDDEN = "or does not let this user read it"


class Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int


class Schema(msgspec.Struct):
    text: str = msgspec.field(name="schema")
    kind: str | None = msgspec.field(name="schemaType", default=None)
    references: list[Reference] | None = None


class Registry:
    """SetupError means that it will not give the schema, and UnavailableError that no one can say.

    Only a protobuf schema may be asked for `compiled`. Apicurio refuses that for Avro.
    """

    def __init__(self, settings: RegistrySettings) -> None:
        self._settings = settings
        self._name = f"the schema registry at {settings.url}"
        context = client_context("--registry", settings.ca, settings.cert, settings.key)
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))

    def schema(self, number: int, *, compiled: bool = False) -> Schema:
        path = f"schemas/ids/{number}{'?format=serialized' * compiled}"
        return self._fetch(path, UnknownSchemaError(f"the registry does not have it, {_HIDDEN}"))

    def imports(self, schema: Schema, *, compiled: bool = False) -> dict[str, str]:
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
                missing = f"the registry does not have {reference.name!r}, which it refers to, {_HIDDEN}"
                # A subject that was deleted softly still serves the records that were written with it.
                child = self._fetch(
                    f"{path}?deleted=true{'&format=serialized' * compiled}", SetupError(missing)
                )
                visit(child)
                texts[reference.name] = child.text

        visit(schema)
        return texts

    def _fetch(self, path: str, missing: SetupError) -> Schema:
        status, body = self._get(path)
        if status == 401:
            raise AccessError(f"{self._name} refused access; see --registry-username and --registry-password")
        if status == 403:
            raise UnavailableError(f"{self._name} does not allow this user to read {path.partition('?')[0]}")
        try:
            if status == 200:
                return msgspec.json.decode(body, type=Schema)
            # Only the registry's own codes say that a schema is missing. A bare 404 is a proxy or a wrong
            # URL, and must not turn a whole topic into dead letters.
            if status == 404 and msgspec.json.decode(body, type=dict).get("error_code") in range(
                40400, 40500
            ):
                raise missing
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
