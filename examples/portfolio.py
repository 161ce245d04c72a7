"""The Markowitz portfolio and its risk–return curve, by low-rank regression.

    python examples/portfolio.py [RETURNS.npy COVARIANCE.npy] [--rank 10] [--seed 0]

Without files it uses a generated market. The least risky portfolio w with return μ and unit wealth solves

    [ 0  0  rᵀ ] [ ν₁ ]   [ μ ]
    [ 0  0  1ᵀ ] [ ν₂ ] = [ 1 ]
    [ r  1  Σ  ] [ w  ]   [ 0 ]

which is the system of Arrazola et al., section 3.4, with a row for the wealth.
"""

import argparse

import numpy as np

from lensq.algorithms import fkv, refine, solve
from lensq.errors import LensqError
from lensq.linalg.arrays import Floats


def generated_market(rng: np.random.Generator, assets: int = 400, trends: int = 6) -> tuple[Floats, Floats]:
    """Mean returns and covariance of assets that follow a few common trends."""
    exposures = rng.normal(size=(assets, trends)) * np.linspace(0.1, 0.04, trends)
    exposures[:, 0] += 0.15
    returns = exposures @ rng.uniform(0.1, 0.4, trends) + rng.normal(0, 0.02, assets)
    return returns, exposures @ exposures.T + np.diag(rng.uniform(0.02, 0.06, assets))


def load_market(returns_path: str, covariance_path: str) -> tuple[Floats, Floats]:
    returns, covariance = np.load(returns_path).ravel(), np.load(covariance_path)
    if covariance.shape != (len(returns), len(returns)):
        raise ValueError(f"the covariance must be {len(returns)} × {len(returns)}, not {covariance.shape}")
    return returns, covariance


def markowitz_system(constraints: Floats, covariance: Floats) -> Floats:
    # Scaling a constraint changes no portfolio. This scale survives truncation without swamping Σ.
    scale = 0.3 * np.linalg.norm(covariance)
    border = scale * constraints / np.linalg.norm(constraints, axis=1, keepdims=True)
    return np.block([[np.zeros((2, 2)), border], [border.T, covariance]])


def report(returns: Floats, covariance: Floats, rank: int, rng: np.random.Generator) -> None:
    constraints = np.stack([returns, np.ones_like(returns)])
    system = markowitz_system(constraints, covariance)
    right_sides = np.eye(2, len(system))

    # The solution is linear in (μ, 1), so two solves give two funds that span the whole curve.
    sketch = fkv(system, rank, rows=10_000, columns=100_000, rng=rng)
    # The table compares them with the exact ones, which says more than the check would.
    sampled = [solve(sketch, b, check=False, rng=rng) for b in right_sides]
    svd = refine(sketch, rng=rng)
    funds = {
        "sampled": np.column_stack([x.to_array()[2:] for x in sampled]),
        "refined": np.column_stack([svd.solve(b)[2:] for b in right_sides]),
        "exact": np.linalg.lstsq(system, right_sides.T)[0][2:],
    }

    def mix(name: str, target: float) -> Floats:
        """How much of each fund meets the return and the wealth exactly, which a truncated solve does not."""
        return np.linalg.lstsq(constraints @ funds[name], [target, 1.0])[0]

    print(f"Risk (standard deviation) of {len(returns)} assets, at rank {rank} and exactly\n")
    print(f"{'return':>10}", *(f"{name:>10}" for name in funds))
    for target in np.linspace(returns.min(), returns.max(), 9):
        portfolios = (funds[name] @ mix(name, target) for name in funds)
        print(f"{target:10.4f}", *(f"{np.sqrt(w @ covariance @ w):10.4f}" for w in portfolios))

    # Draws find the large positions without reading the portfolio. Entries 0 and 1 are the multipliers.
    target = np.quantile(returns, 0.75)
    portfolio = sketch.combine(mix("sampled", target) @ np.stack([x.coefficients for x in sampled]))
    draws = portfolio.sample(2000, rng)
    entries, counts = np.unique(draws[draws >= 2], return_counts=True)
    print(f"\nThe positions drawn most often from the sampled portfolio with return {target:.4f}\n")
    for entry in entries[np.argsort(-counts)[:5]]:
        print(f"asset {entry - 2:4d} {portfolio.entries([entry])[0]:+8.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", metavar="FILE", help="RETURNS.npy and COVARIANCE.npy")
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if len(arguments.files) not in (0, 2):
        parser.error("give both RETURNS.npy and COVARIANCE.npy, or neither")
    if arguments.rank < 4:
        parser.error("--rank must be at least 4, because each constraint takes two singular values")
    try:
        rng = np.random.default_rng(arguments.seed)
        market = load_market(*arguments.files) if arguments.files else generated_market(rng)
        report(*market, arguments.rank, rng)
    except (LensqError, OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
