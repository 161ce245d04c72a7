"""What a caller asks for, as checked and frozen values. Nothing here knows a store.

`options` declares the options, `checks` checks any argument, and `values` has what the engine is given.
"""

from lensq.requests.checks import (
    check_choice,
    check_count,
    check_flag,
    check_history,
    check_ids,
    check_rank,
    check_solve,
    check_values,
    check_whole,
)

__all__ = [
    "check_choice",
    "check_count",
    "check_flag",
    "check_history",
    "check_ids",
    "check_rank",
    "check_solve",
    "check_values",
    "check_whole",
]
