"""Inferring a queue's capacity from its log, and which customers were turned away because it was full."""

import numpy as np

_FEWEST = 3
_NEARLY_ALL = 0.9


def _apart(arrival: np.ndarray, leave: np.ndarray, group: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The arrival and leaving times, shifted so that each group comes after the one before."""
    shift = 0.0 if group is None else group * (leave.max() - arrival.min() + 1)
    return arrival + shift, leave + shift


def found_present(arrival: np.ndarray, leave: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """The number present when each customer arrives. The customers must be in order of arrival."""
    arrival, leave = _apart(arrival, leave, group)
    stays = leave > arrival
    return np.asarray(np.cumsum(stays) - stays - np.searchsorted(np.sort(leave[stays]), arrival, "right"))


def turned_away(
    arrival: np.ndarray, leave: np.ndarray, at_once: np.ndarray, group: np.ndarray | None
) -> tuple[int | None, np.ndarray]:
    """The capacity, or None, and a mask of the customers turned away.

    The capacity is a number present at which nearly every arrival left at once.
    """
    nobody = None, np.zeros(len(arrival), bool)
    if at_once.sum() < _FEWEST:
        return nobody
    # Events on one tick may have come in any order. One who left at once is given the most present, others the least.
    least, (came, went) = found_present(arrival, leave, group), _apart(arrival, leave, group)
    most = np.searchsorted(came[~at_once], came, "right") - np.searchsorted(np.sort(went[~at_once]), came, "left")
    size = most.max() + 1
    left, stayed = (
        np.bincount(present, minlength=size)[::-1].cumsum()[::-1] for present in (most[at_once], least[~at_once])
    )
    full = np.flatnonzero((left >= max(_FEWEST, at_once.sum() / 10)) & (left >= _NEARLY_ALL * (left + stayed)))
    if not len(full := full[full > 0]):
        return nobody
    capacity = int(full[np.argmin((stayed - left)[full])])
    return capacity, at_once & (most >= capacity)
