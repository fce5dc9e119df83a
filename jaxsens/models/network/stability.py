"""Whether a network has a steady state, as far as that can be told without simulating."""

from collections.abc import Sequence

import numpy as np

from jaxsens.checks import is_known
from jaxsens.distributions.clocks import Schedule
from jaxsens.errors import InputError, UnstableError
from jaxsens.models.network.layout import ROUNDING, Stations, closure, entries, keeps_one_pace, reach, which
from jaxsens.models.network.pools import Pool
from jaxsens.models.staff import Staff
from jaxsens.models.times import known_mean


def _moves(stations: Stations) -> np.ndarray:
    """The routing matrix, with a row of zeros for a station whose routing reads the state."""
    return np.array([[(station.chances or {}).get(name, 0.0) for name in stations] for station in stations.values()])


def undecided(stations: Stations) -> list[str]:
    """The unlimited lines whose load the traffic equations do not settle.

    They lie behind a loss or a choice by the state, or are held up by blocking or by their pool's other lines.
    """
    behind_loss = reach(stations)[which(stations, lambda s: s.loses or s.chances is None)].any(0)
    return [
        name
        for (name, station), behind in zip(stations.items(), behind_loss, strict=True)
        if entries(stations) and station.capacity is None and station.patience is None
        if behind or station.pool is not None or any(stations[target].capacity for target in station.routing)
    ]


def require_steady_state(stations: Stations, pools: Sequence[Pool]) -> None:
    """Refuse what can be seen to have no steady state. For the `undecided` stations, the run has the last word."""
    known = is_known([station.chances for station in stations.values()])
    work = _work(stations) if known else {}
    for pool in pools:
        pool.staff.require_steady_state(pool.title, sum(work.get(name, 0.0) for name in pool.members))
    for name, station in stations.items():
        if isinstance(station.interarrival, Schedule):
            raise InputError(f"station {name!r} has a schedule of arrivals and so no steady state; use a time horizon.")
    by_chance = known and all(station.chances is not None for station in stations.values())
    if by_chance:
        _require_one_fate(stations)
    alone = [Pool(f"station {name!r}", (name,), Staff.of(s.servers)) for name, s in stations.items() if s.pool is None]
    for pool in (*alone, *pools):
        _require_light_load(pool, sum(work.get(name, 0.0) for name in pool.members))
    if by_chance:
        _require_no_hidden_cut(stations)


def _require_one_fate(stations: Stations) -> None:
    """Customers present at the start must not drain away, nor be shared out for good by chance."""
    names, moves = np.array(list(stations)), _moves(stations)
    paths = closure(moves > 0) | np.eye(len(names), dtype=bool)
    leaks = (moves.sum(1) < 1 - ROUNDING) | which(stations, lambda s: s.patience is not None)
    trapped = (paths <= paths.T).all(1) & ~paths[:, leaks].any(1)
    for start in np.flatnonzero(which(stations, lambda s: s.initial)):
        exits, traps = names[paths[start] & leaks], paths[start] & trapped
        if len(exits) and not entries(stations):
            raise InputError(
                f"the network drains: customers leave from station {str(exits[0])!r} and none arrive, so it has no "
                "steady state. Make its routing sum to one with no patience, add arrivals, or use a time horizon."
            )
        if traps.any() and (len(exits) or not paths[traps][:, traps].all()):
            raise InputError(
                f"chance decides for good where the customers of station {str(names[start])!r} end up, so there is "
                "no single steady state. Start them in a closed loop, or use a time horizon."
            )


def _require_no_hidden_cut(stations: Stations) -> None:
    """Methods are chosen from the routes that are listed, since a traced probability cannot be told from zero."""
    if keeps_one_pace(stations, reach(stations)) and not keeps_one_pace(stations, closure(_moves(stations) > 0)):
        raise InputError(
            "a route of probability zero is all that joins two parts of the network; in steady state, leave it out."
        )


def _work(stations: Stations) -> dict[str, float]:
    """A lower bound on each station's offered load: the traffic equations, with no flow out of one that has losses."""
    gaps = [np.inf if s.interarrival is None else known_mean(s.interarrival) for s in stations.values()]
    sizes = [1.0 if s.batch is None else known_mean(s.batch) or 0.0 for s in stations.values()]
    with np.errstate(divide="ignore"):
        outside = np.minimum(1 / np.array([np.inf if gap is None else gap for gap in gaps], float), 1e150) * sizes
    moves = np.where(which(stations, lambda s: s.loses)[:, None], 0.0, _moves(stations))
    moves /= np.maximum(moves.sum(1, keepdims=True), 1)  # a sum rounded past one would turn the flows negative
    flows = np.linalg.solve(np.eye(len(stations)) - (1 - 1e-12) * moves.T, outside)
    pairs = zip(stations.items(), flows, strict=True)
    return {name: flow * (known_mean(station.service) or 0.0) for (name, station), flow in pairs if not station.loses}


def _require_light_load(pool: Pool, work: float) -> None:
    if pool.staff.is_fixed and (load := work / float(pool.staff.counts[0])) >= 1 - 1e-9:
        cause = "customers who reach it never leave" if load > 1e9 else f"its load is {load:.4g}"
        raise UnstableError(
            f"{pool.title} is unstable: {cause}, and a steady state needs a load below 1. "
            "Lower its traffic, add service, or use a time horizon."
        )
