"""Moved to lensq.linalg.threads."""

from lensq.linalg.threads import pieces, thread_pool

__all__ = ["pieces", "thread_pool"]
