"""Finds the placements that run one experiment together, and the keys of their stored showings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from lensq.errors import InvalidInputError, StoreError
from lensq.experiments.definition import Experiment, experiment_in
from lensq.store.placement_table import Saved
from lensq.store.watches import key_of, misnamed_key


def namesakes(experiment: Experiment, everything: Sequence[Saved]) -> Iterator[tuple[Saved, bool]]:
    """Each placement whose experiment has this one's name, and whether it splits the users alike."""
    for saved in everything:
        if (other := _readable_experiment(saved)) and other.name == experiment.name:
            yield saved, list(other.shares.items()) == list(experiment.shares.items())


def sharers(experiment: Experiment, everything: Sequence[Saved]) -> dict[str, tuple[int, ...]]:
    """Each placement whose users count in an experiment, with its variants' keys.

    One that has left the experiment is among them, so that the others neither lose nor move its users.
    """
    found = {saved.name: saved.watch.variants for saved, alike in namesakes(experiment, everything) if alike}
    controls = {keys[0] for keys in found.values()}
    return found | {
        saved.name: left.variants
        for saved in everything
        for left in saved.watch.left
        if controls.intersection(left.beside)
    }


def variant_keys(placement: str, everything: Sequence[Saved]) -> dict[int, str]:
    """The keys of the showings that put a person in a variant of a placement's experiment, with its name."""
    own = next((_readable_experiment(each) for each in everything if each.name == placement), None)
    if own is None:
        return {}
    shared = sharers(own, everything).values()
    return {key: name for keys in shared for key, name in zip(keys, own.shares, strict=True)}


def names_of_keys(everything: Sequence[Saved]) -> dict[int, tuple[str, str, str]]:
    """The placement, experiment and variant that each key stands for, ended experiments included."""
    names = []
    for saved in everything:
        names.append((saved.name, "", ""))
        if running := _readable_experiment(saved):
            names += [(saved.name, running.name, variant) for variant in running.shares]
        for ended in saved.ended:
            with suppress(StoreError):
                names += [(saved.name, ended.experiment, each.name) for each in ended.report().variants]
    misnamed = {misnamed_key(saved.name): (saved.name, "", "") for saved in everything}
    return misnamed | {key_of(*each): each for each in names}


def _readable_experiment(saved: Saved) -> Experiment | None:
    """A placement that a later release saved must not break the others."""
    with suppress(InvalidInputError):
        return experiment_in(saved.source)
    return None
