"""Regression and audiences, on the linear factors of a description."""
