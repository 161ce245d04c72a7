"""The kinds of answer that have weights of their own."""

from typing import Literal, TypeAlias, get_args

from lensq.requests.options import Goal

# The goals that are personal, and "repeat", which is the goal "next" when seen items compete too.
Task: TypeAlias = Literal["next", "taste", "repeat", "together"]
TASKS: tuple[Task, ...] = get_args(Task)
# For each task, the weight of each term by its name.
Weights: TypeAlias = dict[Task, dict[str, float]]


def task_of(goal: Goal, include_seen: bool) -> Task:
    assert goal != "trending" and goal != "similar"
    if goal == "again":
        return "repeat"
    return "repeat" if goal == "next" and include_seen else goal


def reads_order(task: Task) -> bool:
    """Whether a row's newest ratings count most."""
    return task in ("next", "repeat")
