"""Answers from a store's live rows and its active description."""

from lensq.engine.sampler import Sampler

__all__ = ["Sampler"]
