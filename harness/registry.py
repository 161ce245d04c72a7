"""A small schema registry on loopback, since no current one installs from PyPI or Maven Central.

It answers the calls that confluent-kafka's serializers and lensq make as the source of Confluent's registry,
Karapace or Apicurio 3 says that each does. It checks no compatibility.
"""

import base64
import json
import re
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient

from harness.certificates import Certificates
from harness.processes import free_port
from harness.proto_text import as_text, as_written

Answer = tuple[int, dict[str, Any]]
FLAVOURS = "confluent", "karapace", "apicurio"


class Registry:
    """Runs inside its context. With `certificates` it speaks TLS, and demands a client's and a password.

    `schemas` holds them by id, and survives `stop`. `requests` lists the paths that were asked for.
    While it is `denying`, the user has no right to any subject.
    """

    username, password = "lensq", "p@ss:wörd"

    def __init__(self, certificates: Certificates | None = None, flavour: str = FLAVOURS[0]) -> None:
        self.flavour = flavour
        self._certificates = certificates
        self._port = free_port()
        self.url = f"{'https' if certificates else 'http'}://127.0.0.1:{self._port}"
        self.schemas: dict[int, dict[str, Any]] = {}
        self.requests: list[str] = []
        self.failing: int | None = None
        self.denying = False
        self._subjects: dict[str, list[int]] = {}

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self._server = _Server(("127.0.0.1", self._port), _Handler)
        self._server.registry = self
        if files := self._certificates:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files.ca)
            context.load_cert_chain(files.server_cert, files.server_key)
            context.verify_mode = ssl.CERT_REQUIRED
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def client(self) -> SchemaRegistryClient:
        """Confluent's client, for its serializers. It does not do this registry's TLS."""
        return SchemaRegistryClient({"url": self.url})

    def answer(self, target: str, authorization: str | None, body: dict[str, Any] | None) -> Answer:
        address = urlsplit(target)
        path, compiled = address.path, parse_qs(address.query).get("format") == ["serialized"]
        self.requests.append(target)
        secret = base64.b64encode(f"{self.username}:{self.password}".encode()).decode()
        if self._certificates and authorization != f"Basic {secret}":
            return _error(401, "Unauthorized")
        if self.failing:
            return _error(self.failing, "Error in the backend data store")
        if self.denying:
            hidden = self.flavour == "karapace" and path.startswith("/schemas")
            return _error(40403, "Schema not found") if hidden else _error(40301, "Forbidden")
        if found := re.fullmatch(r"/schemas/ids/(\d+)", path):
            return self._schema(int(found[1]), compiled)
        if not (found := re.fullmatch(r"/subjects/([^/]+)(/versions(?:/(\d+))?)?", path)):
            return _error(404, "HTTP 404 Not Found")
        subject = unquote(found[1])
        versions = self._subjects.setdefault(subject, [])
        if body is None:
            version = int(found[3] or 0)
        else:
            schema = {key: body[key] for key in ("schema", "schemaType", "references") if body.get(key)}
            if schema.get("schemaType") == "AVRO":
                del schema["schemaType"]
            number = next((at for at, each in self.schemas.items() if each == schema), len(self.schemas) + 1)
            if found[2] and number not in versions:
                self.schemas[number] = schema
                versions.append(number)
            version = versions.index(number) + 1 if number in versions else 0
        if not 0 < version <= len(versions):
            return _error(40402, "Version not found")
        status, schema = self._schema(versions[version - 1], compiled and self.flavour != "karapace")
        return status, {**schema, "subject": subject, "version": version, "id": versions[version - 1]}

    def _schema(self, number: int, compiled: bool) -> Answer:
        if number not in self.schemas:
            return _error(40403, "Schema not found")
        schema = self.schemas[number]
        kind = schema.get("schemaType") or "AVRO"
        if compiled and kind == "AVRO" and self.flavour == "apicurio":
            return _error(400, "Invalid format 'serialized' for AVRO schema. Valid values: resolved")
        if compiled and kind == "PROTOBUF" and schema.get("references") and self.flavour == "karapace":
            return _error(500, "Internal server error")
        # One that was registered as text is served as it came.
        if kind == "PROTOBUF" and ";" not in schema["schema"]:
            return 200, schema | {"schema": (as_written if compiled else as_text)(schema["schema"])}
        return 200, schema


def _error(code: int, message: str) -> Answer:
    return int(str(code)[:3]), {"error_code": code, "message": message}


class _Server(ThreadingHTTPServer):
    registry: Registry


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def do_GET(self) -> None:
        size = int(self.headers.get("Content-Length", 0))
        body = json.loads(self.rfile.read(size)) if size else None
        status, answer = self.server.registry.answer(self.path, self.headers.get("Authorization"), body)
        payload = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(payload)))
        self.end_headers()
        self.wfile.write(payload)

    do_POST = do_GET

    def log_message(self, *_: Any) -> None:
        pass
