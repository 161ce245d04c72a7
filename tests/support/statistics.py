"""The goodness-of-fit test that every check of a distribution uses."""

import numpy as np
from scipy import stats


def chi_square_p(counts, probabilities):
    """The p-value of Pearson's test. Cells that expect fewer than 5 draws are pooled, as the test needs."""
    counts = np.asarray(counts, float)
    probabilities = np.asarray(probabilities, float)
    if counts[probabilities == 0].any():
        return 0.0
    expected = probabilities / probabilities.sum() * counts.sum()
    rare = expected < 5
    if expected[rare].any():
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
    else:
        counts, expected = counts[~rare], expected[~rare]
    return float(stats.chisquare(counts, expected).pvalue)
