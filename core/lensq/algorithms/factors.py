"""Moved to lensq.linear."""

from lensq.linear import LinearFactors, algorithm3_row, fit_modfkv, fit_refined

__all__ = ["LinearFactors", "algorithm3_row", "fit_modfkv", "fit_refined"]
