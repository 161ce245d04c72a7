"""Stands in for `lensq.algorithms` in lensq-client. Python prefers the real package if it is there."""

from lensq import _not_in_client

raise _not_in_client("algorithms")
