import os
import subprocess
import sys

MODULE = """
from lensq.linalg.jit import kernel

@kernel
def double(number):
    return 2 * number

print(double(2), len(double.stats.cache_hits))
"""


def test_a_read_only_cache_is_used(tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    (scratch := tmp_path / "tmp").mkdir()
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(scratch)}
    # Root writes anywhere, unless it gives that up.
    limited = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)

    def run():
        return subprocess.check_output([*limited, sys.executable, "module.py"], cwd=tmp_path, env=env).split()

    assert run() == [b"4", b"0"]
    for folder, _, _ in os.walk(tmp_path / "cache"):
        os.chmod(folder, 0o555)
    assert run() == [b"4", b"1"]
    assert not list(scratch.iterdir())


def test_an_upgrade_reaches_a_kernel_whose_own_file_is_the_same(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "__init__.py").write_text("from .other import FACTOR" + MODULE.replace("2 *", "FACTOR *"))

    def run(factor):
        (package / "other.py").write_text(f"FACTOR = {factor}")
        return subprocess.check_output([sys.executable, "-B", "-c", "import package"], cwd=tmp_path).split()

    assert [run(2), run(2), run(3)] == [[b"4", b"0"], [b"4", b"1"], [b"6", b"0"]]
