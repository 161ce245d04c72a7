import subprocess
import sys

SCRIPT = """
import gc, os
from lensq.linalg.jit import kernel, subkernel
from lensq_services.cli import compiling

@subkernel
def twice(number):
    return 2 * number

@kernel
def quadruple(number):
    return twice(twice(number))

os.sched_getaffinity = lambda _: {0, 1}
compiling._WARM_UP = "import time; time.sleep(0.5); open('helped', 'w')"
with compiling.on_first_compilation(compiling.announce), compiling.search_alongside():
    assert quadruple(1) == 4 and gc.isenabled()
"""


def test_only_a_run_that_compiles_says_so_and_uses_a_second_core(tmp_path):
    def run():
        (tmp_path / "helped").unlink(missing_ok=True)
        done = subprocess.run([sys.executable, "run.py"], cwd=tmp_path, capture_output=True, check=True)
        return done.stderr.count(b"Compiling"), (tmp_path / "helped").exists()

    (tmp_path / "run.py").write_text(SCRIPT)
    assert [run(), run()] == [(1, True), (0, False)]
