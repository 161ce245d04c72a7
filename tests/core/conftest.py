import pytest

from benchmarks.synthetic import Population


@pytest.fixture(scope="session")
def ratings():
    """Stars from 1 to 5, from 600 users whose tastes lie in 8 genres of 300 items."""
    return Population(600, items=300, genres=8).matrix()
