"""Who was turned away, and at what number present."""

import numpy as np

_FEWEST = 3
_NEARLY_ALL = 0.9


def _apart(arrival: np.ndarray, leave: np.ndarray, group: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The times, with each group after the one before."""
    shift = 0.0 if group is None else group * (leave.max() - arrival.min() + 1)
    return arrival + shift, leave + shift


def found_present(arrival: np.ndarray, leave: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """How many each of these customers, in order, finds."""
    arrival, leave = _apart(arrival, leave, group)
    stays = leave > arrival
    return np.asarray(np.cumsum(stays) - stays - np.searchsorted(np.sort(leave[stays]), arrival, "right"))


def turned_away(
    arrival: np.ndarray, leave: np.ndarray, at_once: np.ndarray, group: np.ndarray | None
) -> tuple[int | None, np.ndarray]:
    """The capacity, if there is a number present at which nearly everybody left at once; and those who did."""
    nobody = None, np.zeros(len(arrival), bool)
    if at_once.sum() < _FEWEST:
        return nobody
    # Events on one tick may have come in any order. One who left at once is given the most present, others the least.
    least, (came, went) = found_present(arrival, leave, group), _apart(arrival, leave, group)
    most = np.searchsorted(came[~at_once], came, "right") - np.searchsorted(np.sort(went[~at_once]), came, "left")
    size = most.max() + 1
    left, stayed = (np.bincount(own, minlength=size)[::-1].cumsum()[::-1] for own in (most[at_once], least[~at_once]))
    full = np.flatnonzero((left >= max(_FEWEST, at_once.sum() / 10)) & (left >= _NEARLY_ALL * (left + stayed)))
    if not len(full := full[full > 0]):
        return nobody
    capacity = int(full[np.argmin((stayed - left)[full])])
    return capacity, at_once & (most >= capacity)
