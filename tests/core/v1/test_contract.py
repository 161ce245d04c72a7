"""The wire contract: the generated code is current, and no change breaks a released client."""

import shutil
import subprocess
import sys

from tests.support.buf import ROOT, buf

RELEASED = ROOT / "proto" / "v1.binpb"


def test_the_generated_code_matches_the_proto_files(tmp_path):
    subprocess.run([sys.executable, ROOT / "proto" / "generate.py", tmp_path], check=True)

    def generated(folder):
        return {path.name: path.read_bytes() for path in folder.glob("lensq/v1/*_pb2*")}

    fresh = generated(tmp_path)
    assert "sampler_pb2.py" in fresh
    assert generated(ROOT / "core") == fresh, "run python proto/generate.py"


def test_the_proto_files_pass_lint_with_every_field_commented():
    result = buf("lint")
    assert result.returncode == 0, result.stdout + result.stderr


def test_nothing_breaks_the_released_contract():
    result = buf("breaking", "--against", RELEASED)
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_renumbered_field_would_be_caught(tmp_path):
    shutil.copy(ROOT / "buf.yaml", tmp_path)
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    event = tmp_path / "proto" / "lensq" / "v1" / "event.proto"
    event.write_text(event.read_text().replace("string user = 2;", "string user = 2000;"))

    result = buf("breaking", "--against", RELEASED, cwd=tmp_path)

    assert result.returncode != 0
    assert '"user"' in result.stdout
