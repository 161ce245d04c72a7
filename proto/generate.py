"""Regenerates lensq.v1 from the proto files: `python proto/generate.py [FOLDER]`."""

import subprocess
import sys
import sysconfig
from pathlib import Path

PROTO = Path(__file__).resolve().parent


def generate(folder: Path) -> None:
    """Write messages, stubs and their types under `folder`/lensq/v1."""
    scripts = Path(sysconfig.get_path("scripts"))
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={PROTO}"]
    for plugin in ("mypy", "mypy_grpc"):
        protoc.append(f"--plugin=protoc-gen-{plugin}={scripts / f'protoc-gen-{plugin}'}")
    messages = [f"--python_out={folder}", f"--mypy_out=quiet:{folder}"]
    stubs = [f"--grpc_python_out={folder}", f"--mypy_grpc_out=quiet:{folder}"]
    subprocess.run([*protoc, *messages, "lensq/v1/event.proto", "lensq/v1/sampler.proto"], check=True)
    subprocess.run([*protoc, *stubs, "lensq/v1/sampler.proto"], check=True)
    # With the comments, for the OpenAPI description.
    for name in ("event", "sampler"):
        described = f"--descriptor_set_out={folder}/lensq/v1/{name}_pb2.binpb"
        subprocess.run([*protoc, "--include_source_info", described, f"lensq/v1/{name}.proto"], check=True)


if __name__ == "__main__":
    generate(Path(sys.argv[1]) if len(sys.argv) > 1 else PROTO.parent / "core")
