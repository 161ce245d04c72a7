"""The docs page, the example and the reproduction, run as a reader would run them."""

import doctest
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.papers import budgets, sweeps
from benchmarks.papers.cases import CASES
from benchmarks.papers.measures import product_error
from benchmarks.papers.walsh import WalshProblem
from lensq import algorithms
from tests.support.matrices import follows, relative_error

ROOT = Path(__file__).parents[3]
PAGE = ROOT / "docs/background/algorithms.md"


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize("page", [PAGE, ROOT / "docs/tutorials/papers.md"], ids=lambda page: page.name)
def test_the_pages_examples_run_and_print_what_it_shows(page):
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted > 15
    assert failed == 0


def test_the_page_names_the_whole_public_api():
    text = PAGE.read_text(encoding="utf-8")
    assert [name for name in algorithms.__all__ if name not in text] == []


def test_the_portfolio_curve_is_near_the_exact_one():
    lines = run("examples/portfolio.py").stdout.splitlines()
    _, sampled, refined, exact = np.loadtxt(lines[3:12], unpack=True)
    assert 0 < exact.argmin() < 8
    assert ((exact <= refined) & (refined < 1.1 * exact)).all()
    assert ((exact <= sampled) & (sampled < 1.5 * exact)).all()
    assert sum(line.startswith("asset") for line in lines) == 5


def test_the_walsh_problem_has_the_svd_that_it_claims():
    rng = np.random.default_rng(0)
    problem, everything = WalshProblem(5, [3, 2, 1.5], [1, 4, 2], rng), np.arange(32)
    a = problem.matrix.submatrix(everything, everything)
    assert np.linalg.svd(a)[1][:4] == pytest.approx([3, 2, 1.5, 0])
    assert problem.solution(everything) == pytest.approx(np.linalg.pinv(a, 1e-9) @ problem.b(everything))
    assert follows(problem.matrix.sample_columns(np.full(20_000, 9), rng), a[9] ** 2)


def test_the_error_of_a_product_needs_no_product():
    left, right, other_left, other_right = np.random.default_rng(1).normal(size=(4, 9, 2))
    expected = relative_error(left @ right.T, other_left @ other_right.T)
    assert product_error((left, right), (other_left, other_right)) == pytest.approx(expected)


@pytest.mark.parametrize("table", ["4", "6"])
def test_real_data_gives_the_published_errors_and_refining_beats_them(data_dir, table):
    case, rng = CASES[table], np.random.default_rng(2)
    faithful = [case.run(rng, *case.sizes["faithful"], "faithful")[0] for _ in range(5)]
    for measure in ("ησ", "ηA", "ηx"):
        mean, deviation = case.published[measure]
        assert np.mean([errors[measure] for errors in faithful]) == pytest.approx(mean, abs=2 * deviation)
    assert case.run(rng, *case.sizes["refined"], "refined")[0]["ηx"] < case.published["ηx"][0] / 10


@pytest.mark.parametrize(
    ("table", "sizes", "better"), [("1-3", (60, 20_000), "sampled rows"), ("2", (200, 200), "refined")]
)
def test_our_methods_beat_the_published_error_on_generated_problems(table, sizes, better):
    case = CASES[table]
    faithful, refined = (case.run(np.random.default_rng(3), *sizes, way)[0] for way in ("faithful", better))
    assert faithful["ησ"] < 0.2
    assert refined["ηx"] < case.published["ηx"][0] / 10 < faithful["ηx"]


def test_a_sweep_shows_the_condition_number_hurting_algorithm_1_alone():
    easy, hard = (sweeps.run(3, kappa, np.random.default_rng(0), (300, 150), 400) for kappa in (2, 60))
    assert hard["faithful"][0] > 1 > 2 * easy["faithful"][0]
    assert max(hard[method][0] for method in ("Kaczmarz", "refined", "Lanczos", "full SVD")) < 1e-3


@pytest.mark.parametrize("method", budgets.METHODS)
def test_each_method_reads_about_its_budget(method):
    error, entries = budgets.run(method, 256, 6_000_000, 0.0, np.random.default_rng(0))
    assert entries == pytest.approx(6_000_000, rel=0.15)
    assert error < (3 if method == "Algorithm 1" else 0.2)


@pytest.mark.usefixtures("data_dir")
def test_the_reproduction_command_prints_its_table():
    lines = run("-m", "benchmarks.papers", "--tables", "4", "--repetitions", "2").stdout.splitlines()
    cells = next(line for line in lines if line.startswith("| ηx")).split("|")[2:-1]
    published, faithful, refined = (float(cell.split()[0]) for cell in cells)
    assert refined < published / 10 < faithful
