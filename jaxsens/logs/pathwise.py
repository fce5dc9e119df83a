"""The pathwise derivative in service speed of a first-come-first-served log. It assumes no distribution."""

import numpy as np

from jaxsens.logs.reading import Log
from jaxsens.logs.samples import runs


def wait_slopes(log: Log, servers: int) -> tuple[np.ndarray, np.ndarray]:
    """Each wait's derivative in speed at speed 1, and whether the wait is other than this discipline would give.

    With c servers, customer i can start at the (i - c)th departure. One who waits is held up by that departure, and so
    by the whole chain of services back to someone who did not wait. Speed shortens each link in proportion.
    """
    index = np.arange(len(log.arrival))
    leaving = np.argsort(log.leave, kind="stable")
    first = 0
    if log.group is not None:
        leaving, first = leaving[np.argsort(log.group[leaving], kind="stable")], runs(log)[log.group]
    ahead = leaving[np.maximum(index - servers, 0)]
    due = np.where(index - servers >= first, np.maximum(log.leave[ahead] - log.arrival, 0.0), 0.0)
    misfit = abs(log.wait - due) > 2.01 * log.tick + 0.005 * log.service.mean()

    held = (due > 0) & (ahead < index)
    chain, link = np.where(held, log.service[ahead], 0.0), np.where(held, ahead, -1)
    active = np.flatnonzero(held)
    while len(active):  # each pass doubles the length of chain that has been added up
        onward = link[active]
        chain[active] += chain[onward]
        link[active] = link[onward]
        active = active[link[active] >= 0]
    return -chain, misfit
