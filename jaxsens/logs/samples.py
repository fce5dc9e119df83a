"""Cutting a log into independent samples: regeneration cycles, the user's groups, or batches as a last resort."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from jaxsens.errors import InputError
from jaxsens.logs.reading import Log

MIN_CYCLES = 10  # effective ones; with fewer the log is cut into batches
MIN_GROUPS = 3
MIN_GROUP_SIZE = 5
BATCHES = 10


@dataclass(frozen=True)
class Samples:
    kind: Literal["cycles", "groups", "batches"]
    edges: np.ndarray  # sample k holds the customers from edges[k] up to edges[k + 1]

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def used(self) -> slice:
        return slice(self.edges[0], self.edges[-1])

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges).astype(float)

    @cached_property
    def owners(self) -> np.ndarray:
        """The index of each customer's sample, for the customers in `used`."""
        return np.repeat(np.arange(self.count), np.diff(self.edges))

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, values[self.used], self.count)


def effective_count(sizes: np.ndarray) -> float:
    """How many samples of equal size these are worth. In heavy traffic a few long cycles hold most customers."""
    return float(sizes.sum() ** 2 / (sizes @ sizes)) if sizes.any() else 0.0


def runs(log: Log) -> np.ndarray:
    """The edges of the unbroken stretches of the log: its groups, or the whole."""
    inner = np.zeros(0) if log.group is None else np.flatnonzero(np.diff(log.group)) + 1
    return np.concatenate([[0], inner, [len(log.arrival)]]).astype(np.int64)


def spans(log: Log, edges: np.ndarray) -> np.ndarray:
    """The time from the first to the last arrival of each stretch."""
    return log.arrival[edges[1:] - 1] - log.arrival[edges[:-1]]


def gaps(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The times between arrivals within a stretch, and the customer that each follows."""
    follows = np.delete(np.arange(len(log.arrival)), runs(log)[1:] - 1)
    return log.arrival[follows + 1] - log.arrival[follows], follows


def cut(log: Log) -> Samples:
    customers = len(log.arrival)
    if log.group is not None:
        groups = Samples("groups", runs(log))
        if groups.count < MIN_GROUPS or customers < MIN_GROUP_SIZE * groups.count or not spans(log, groups.edges).any():
            raise InputError(
                f"the group column gives {groups.count:,} groups for {customers:,} customers. Replications need at "
                f"least {MIN_GROUPS} groups that average {MIN_GROUP_SIZE} customers who arrive at different times. "
                "Name another column, or none."
            )
        return groups
    # A cycle starts when a customer finds nobody there. The log's first and last stretch may be parts of cycles.
    starts = np.flatnonzero(log.arrival[1:] >= np.maximum.accumulate(log.leave)[:-1]) + 1
    if effective_count(np.diff(starts).astype(float)) >= MIN_CYCLES and starts[-1] - starts[0] > customers / 2:
        return Samples("cycles", starts)
    return Samples("batches", np.linspace(0, customers, BATCHES + 1).astype(np.int64))
