"""The low-rank terms. A feed of w_i adds F_j · Σ w_i c_i F_i to item j, so both share the factors."""

from lensq.ranking.terms.term import Term


class Taste(Term):
    """Every rating counts alike, however old."""

    name, factored, needs_links = "taste", True, False
    reads = "likes"
    start = {"next": 0.2, "taste": 1.0, "together": 0.1}  # noqa: RUF012
    least = 0.02


class Recency(Term):
    """The newest ratings count most."""

    name, factored, needs_links = "recency", True, False
    reads = "recent"
    start = {"next": 0.35}  # noqa: RUF012
    # A log in which tastes have not yet changed cannot show that they will.
    least = 0.05
