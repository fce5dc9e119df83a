"""Whether a network has a steady state, as far as that can be told without simulating."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsens.arrays import with_attributes
from jaxsens.checks import is_known
from jaxsens.distributions.clocks import Schedule
from jaxsens.errors import InputError, UnstableError
from jaxsens.models.network.layout import closure, entries, keeps_one_pace, may_leave_from, reach, which, with_a_way_out
from jaxsens.models.network.pools import Pool
from jaxsens.models.network.station import Stations, fixed_chances, reads_state
from jaxsens.models.staff import UNLIMITED, Staff
from jaxsens.models.times import known_mean

Work = Mapping[str, Sequence[float]]  # by station, its offered load if each of its pools served it alone


def _moves(stations: Stations, kind: str = "service") -> np.ndarray:
    """The routing matrix after this kind of clock, with a row of zeros for a station whose routing reads the state."""
    index, moves = {name: i for i, name in enumerate(stations)}, np.zeros((len(stations),) * 2)
    for name, station in stations.items():
        if not reads_state(routing := station.routings.get(kind, {})):
            moves[index[name], [index[target] for target in routing]] = list(fixed_chances(routing).values())
    return moves


def _paths(stations: Stations) -> np.ndarray:
    return closure(_moves(stations) + _moves(stations, "patience") > 0)


def undecided(stations: Stations) -> list[str]:
    """The unlimited lines whose load the traffic equations do not settle.

    They lie behind a loss or a choice by the state, or are held up by blocking or by their pool's other lines.
    """
    behind_loss = reach(stations)[which(stations, lambda s: s.loses or s.routes_by_state)].any(0)
    is_open = bool(entries(stations))
    return [
        name
        for (name, station), behind in zip(stations.items(), behind_loss, strict=True)
        if is_open and station.capacity is None and station.patience is None
        if behind or station.pools or any(stations[target].capacity is not None for target in station.routing)
    ]


def require_steady_state(stations: Stations, pools: Sequence[Pool]) -> None:
    """Refuse what can be seen to have no steady state. For the `undecided` stations, the run has the last word."""
    known = is_known([fixed_chances(routing) for station in stations.values() for routing in station.routings.values()])
    work = _work(stations) if known else {}

    def work_of(pool: Pool) -> float:
        """From the stations that have no other pool."""
        return sum(loads[0] for name in pool.members if len(loads := work.get(name, ())) == 1)

    for pool in pools:
        pool.staff.require_steady_state(pool.title, work_of(pool))
    for name, station in stations.items():
        if isinstance(station.interarrival, Schedule):
            raise InputError(f"station {name!r} has a schedule of arrivals and so no steady state; use a time horizon.")
    by_chance = known and not any(station.routes_by_state for station in stations.values())
    if by_chance:
        _require_one_fate(stations)
    alone = [Pool(f"station {name!r}", {name: 0}, Staff.of(s.servers)) for name, s in stations.items() if not s.pools]
    for pool in (*alone, *pools):
        _require_light_load(pool, work_of(pool))
    _require_light_joint_load(pools, work)
    if by_chance:
        _require_no_hidden_cut(stations)


def _require_one_fate(stations: Stations) -> None:
    """Customers present at the start must not drain away, nor be shared out for good by chance."""
    names, leaks = np.array(list(stations)), which(stations, lambda station: may_leave_from(stations, station))
    paths = _paths(stations) | np.eye(len(names), dtype=bool)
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
    if keeps_one_pace(stations, reach(stations)) and not keeps_one_pace(stations, _paths(stations)):
        raise InputError(
            "a route of probability zero is all that joins two parts of the network; in steady state, leave it out."
        )


def _serves_every_visitor(stations: Stations, name: str) -> bool:
    """Whether nobody goes unserved there for good, because all who give up come back."""
    station = stations[name]
    if not station.loses or not station.after_abandoning:
        return not station.loses
    unserved = {**stations, name: with_attributes(station, {"routing": {name: 1.0}})}
    return station.capacity is None and name not in with_a_way_out(unserved)


def _work(stations: Stations) -> Work:
    """A lower bound on each station's offered load: the traffic equations, with no flow out of one that has losses."""
    gaps = [np.inf if s.interarrival is None else known_mean(s.interarrival) for s in stations.values()]
    sizes = [1.0 if s.batch is None else known_mean(s.batch) or 0.0 for s in stations.values()]
    with np.errstate(divide="ignore"):
        outside = np.minimum(1 / np.array([np.inf if gap is None else gap for gap in gaps], float), 1e150) * sizes
    serves_all = np.array([_serves_every_visitor(stations, name) for name in stations])
    moves = np.where(serves_all[:, None], _moves(stations), 0.0)
    moves /= np.maximum(moves.sum(1, keepdims=True), 1)  # a sum rounded past one would turn the flows negative
    flows = np.linalg.solve(np.eye(len(stations)) - (1 - 1e-12) * moves.T, outside)
    return {
        name: [flow * (known_mean(station.laws[service]) or 0.0) for service in station.service_names]
        for (name, station), flow, is_sure in zip(stations.items(), flows, serves_all, strict=True)
        if is_sure
    }


def _require_light_load(pool: Pool, work: float) -> None:
    servers = min(float(pool.staff.counts[0]), UNLIMITED) if pool.staff.is_fixed else np.inf
    if (load := work / servers) >= 1 - 1e-9:
        cause = "customers who reach it never leave" if work > 1e9 else f"its load is {load:.4g}"
        raise UnstableError(
            f"{pool.title} is unstable: {cause}, and a steady state needs a load below 1. "
            "Lower its traffic, add service, or use a time horizon."
        )


def _require_light_joint_load(pools: Sequence[Pool], work: Work) -> None:
    """Where skills overlap, some split of each line among its pools must leave all of them a load below 1.

    That is the static planning problem of Harrison and López (1999), a linear program.
    """
    if not any(len(loads) > 1 for loads in work.values()):
        return
    from scipy.optimize import linprog

    pools = [pool for pool in pools if not work.keys().isdisjoint(pool.members)]
    splits = [(name, pool) for pool in pools for name in pool.members if name in work]
    names = list(dict.fromkeys(name for name, _ in splits))
    servers = [float(pool.staff.counts[0]) if pool.staff.is_fixed else np.inf for pool in pools]
    loads = [
        [*(min(work[name][pool.members[name]] / count, 1e9) if own is pool else 0.0 for name, own in splits), -1.0]
        for pool, count in zip(pools, servers, strict=True)
    ]
    wholes = [[*(name == own for own, _ in splits), 0] for name in names]
    best = linprog([0] * len(splits) + [1], loads, np.zeros(len(pools)), wholes, np.ones(len(names)))
    if best.success and best.fun >= 1 - 1e-9:
        tight = [pool.title for pool, price in zip(pools, best.ineqlin.marginals, strict=True) if price < -1e-9]
        raise UnstableError(
            f"{' and '.join(tight)} are unstable together: however the work is split among them, their load is "
            f"{best.fun:.4g}, and a steady state needs a load below 1. Lower their traffic, add service, or use a time "
            "horizon."
        )
