"""A small schema registry on loopback, for want of a real one that installs from PyPI or Maven Central.

It follows Confluent's REST documentation for the calls that confluent-kafka's serializers and lensq make.
It keeps each schema as it was sent, and checks no compatibility.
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

Answer = tuple[int, dict[str, Any]]


class Registry:
    """Runs inside its context. With `certificates` it speaks TLS, and demands a client's and a password.

    `schemas` holds them by id, and survives `stop`. `requests` lists the paths that were asked for.
    """

    username, password = "lensq", "p@ss:wörd"

    def __init__(self, certificates: Certificates | None = None) -> None:
        self._certificates = certificates
        self._port = free_port()
        self.url = f"{'https' if certificates else 'http'}://127.0.0.1:{self._port}"
        self.schemas: dict[int, dict[str, Any]] = {}
        self.requests: list[str] = []
        self.failing: int | None = None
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
        self.requests.append(path)
        secret = base64.b64encode(f"{self.username}:{self.password}".encode()).decode()
        if self._certificates and authorization != f"Basic {secret}":
            return _error(401, "Unauthorized")
        if self.failing:
            return _error(self.failing, "Error in the backend data store")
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
        status, schema = self._schema(versions[version - 1], compiled or body is not None)
        return status, {**schema, "subject": subject, "version": version, "id": versions[version - 1]}

    def _schema(self, number: int, compiled: bool) -> Answer:
        if number not in self.schemas:
            return _error(40403, "Schema not found")
        if self.schemas[number].get("schemaType") == "PROTOBUF" and not compiled:
            # A real registry would print the .proto file.
            return 200, self.schemas[number] | {"schema": 'syntax = "proto3";'}
        return 200, self.schemas[number]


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
