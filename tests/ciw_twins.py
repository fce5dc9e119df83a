"""Five networks, each run by jaxsens and by Ciw, with every output worked out afresh from Ciw's records."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import ciw
import numpy as np

import jaxsens as js
from jaxsens import Station

LATE = "P(sojourn <= level)"
QUANTILE = "0.9 quantile of sojourn"
_BATCHES = 40


def _line(p: Any) -> js.Network:
    """Single servers in tandem, with blocking."""
    return js.Network(
        {
            "a": Station(js.Gamma(2.0, p["scale"]), interarrival=js.Uniform(0.2, 2.6), routing={"b": 1}),
            "b": Station(js.LogNormal(p["mu"], 0.5), capacity=2, routing={"c": 1}),
            "c": Station(js.Triangular(0.2, 0.6, 1.3), capacity=1),
        }
    )


def _rework(p: Any) -> js.Network:
    """Open, with several servers and feedback."""
    return js.Network(
        {
            "a": Station(js.Weibull(1.5, p["scale"]), 2, interarrival=js.Gamma(2.0, 0.7), routing={"a": 0.1, "b": 0.7}),
            "b": Station(js.LogNormal(-0.6, 0.6), routing={"a": p["back"]}),
        }
    )


def _repair(p: Any) -> js.Network:
    """Closed, with several servers and blocking."""
    return js.Network(
        {
            "a": Station(js.Weibull(2.0, p["scale"]), 3, initial=4, routing={"b": p["share"], "c": 1 - p["share"]}),
            "b": Station(js.Erlang(2, 2.5), capacity=2, initial=1, routing={"a": 0.6, "c": 0.4}),
            "c": Station(js.Uniform(0.2, 1.4), routing={"a": 1}),
        }
    )


def _clinic(p: Any) -> js.Network:
    """Two entries with loss, which block each other's customers at a third station."""
    arrivals = js.Hyperexponential([0.3, 0.7], [0.5, 2.5])
    return js.Network(
        {
            "a": Station(js.Gamma(3.0, 0.4), 2, 4, interarrival=arrivals, routing={"b": 0.2, "c": p["share"]}),
            "b": Station(js.Uniform(0.3, 1.1), 1, 2, interarrival=js.Erlang(2, p["rate"]), routing={"c": 0.8}),
            "c": Station(js.LogNormal(-0.4, 0.5), 1, 2),
        }
    )


def _rush_hour(p: Any) -> js.Network:
    """A day that starts with a backlog, with a schedule of arrivals and customers who give up."""
    arrivals, patience = js.Schedule([p["rate"], 4.0, 0.5], every=4.0), js.Weibull(1.5, p["patience"])
    return js.Network(
        {
            "a": Station(js.LogNormal(-0.3, 0.6), 2, 7, arrivals, {"b": 0.5}, initial=5, patience=patience),
            "b": Station(js.Gamma(2.0, 0.35), 1, 3, initial=2, patience=js.Uniform(0.5, 3.0)),
        }
    )


class Twin(NamedTuple):
    model: Callable[[Any], js.Network]
    params: dict[str, float]
    horizon: Any
    outputs: str
    level: float | None = None  # of sojourn, whose law is then measured too

    def study(self) -> js.Study:
        measures: dict[str, Any] = {name: js.Mean(name) for name in self.outputs.split()}
        if self.level is not None:
            measures |= {LATE: js.Probability("sojourn", at_most=self.level), QUANTILE: js.Quantile("sojourn", 0.9)}
        return js.Study(self.model, self.horizon, measures)


TWINS = {
    "line": Twin(
        _line,
        {"scale": 0.3, "mu": -0.5},
        js.SteadyState(),
        "number a.waiting a.blocked b.blocked b.utilisation a.wait b.wait sojourn",
        level=3.0,
    ),
    "rework": Twin(
        _rework,
        {"scale": 1.0, "back": 0.25},
        js.SteadyState(),
        "number a.waiting a.utilisation b.number b.throughput a.wait sojourn",
        level=3.0,
    ),
    "repair": Twin(
        _repair,
        {"scale": 2.0, "share": 0.6},
        js.SteadyState(),
        "a.number a.utilisation a.blocked b.waiting c.throughput c.wait",
    ),
    "clinic": Twin(
        _clinic,
        {"share": 0.5, "rate": 1.2},
        js.SteadyState(),
        "number throughput loss a.loss b.loss a.blocked b.blocked c.utilisation a.wait sojourn",
    ),
    "rush hour": Twin(
        _rush_hour,
        {"rate": 1.5, "patience": 2.0},
        js.Time(15.0),
        "number throughput loss a.waiting a.utilisation a.blocked a.wait a.abandoned b.abandoned sojourn",
        level=2.0,
    ),
}


def _law(law: Any, end: float) -> Any:
    dists = ciw.dists
    match law:
        case None:
            return None
        case js.Erlang():
            return dists.Erlang(float(law.rate), int(law.phases))
        case js.Gamma():
            return dists.Gamma(float(law.shape), float(law.scale))
        case js.Weibull():
            return dists.Weibull(float(law.scale), float(law.shape))
        case js.LogNormal():
            return dists.Lognormal(float(law.mu), float(law.sigma))
        case js.Uniform():
            return dists.Uniform(float(law.low), float(law.high))
        case js.Triangular():
            return dists.Triangular(float(law.low), float(law.mode), float(law.high))
        case js.Hyperexponential():
            return dists.HyperExponential([float(x) for x in law.rates], [float(x) for x in law.probs])
        case js.Schedule():
            ends = [float(law.every) * (index + 1) for index in range(len(law.rates))]
            return dists.PoissonIntervals([float(x) for x in law.rates], ends, end)
    raise TypeError(f"no twin for {law}")


def _records(stations: Mapping[str, Station], end: float) -> list[Any]:
    """One run of Ciw. It goes on past `end`, since a visit is recorded only once it is over."""
    own, stop = list(stations.values()), end + 40
    network = ciw.create_network(
        arrival_distributions=[_law(s.interarrival, stop) for s in own],
        service_distributions=[_law(s.service, end) for s in own],
        reneging_time_distributions=[_law(s.patience, end) for s in own],
        number_of_servers=[s.servers for s in own],
        queue_capacities=[s.capacity - s.servers if s.capacity else float("inf") for s in own],
        routing=[[float(s.routing.get(name, 0)) for name in stations] for s in own],
    )
    run, tickets = ciw.Simulation(network), itertools.count(-1, -1)
    for station, node in zip(own, run.transitive_nodes, strict=True):
        for _ in range(station.initial):
            node.accept(ciw.Individual(next(tickets), simulation=run))
        node.update_next_event_date()
    run.simulate_until_max_time(stop)
    return run.get_all_records()


def _entries(stations: Mapping[str, Station], records: list[Any]) -> Iterator[tuple[str, str, float, float]]:
    """A level is ("level", output, from, to). A count or an observation is (kind, output, time, value)."""
    names, born = list(stations), {}
    for r in sorted(records, key=lambda r: r.arrival_date):
        name, lost, quit = names[r.node - 1], r.record_type == "rejection", r.record_type == "renege"
        if r.id_number not in born:
            born[r.id_number] = r.arrival_date
            if r.id_number > 0:
                yield from (("seen", key, r.arrival_date, lost) for key in ("loss", f"{name}.loss"))
        if lost:
            continue
        waited = r.exit_date if quit else r.service_start_date
        yield from (("level", key, r.arrival_date, r.exit_date) for key in ("number", f"{name}.number"))
        yield "level", f"{name}.waiting", r.arrival_date, waited
        yield "seen", f"{name}.abandoned", r.arrival_date, quit
        if quit:
            continue
        yield "level", f"{name}.utilisation", waited, r.service_end_date
        yield "level", f"{name}.blocked", r.service_end_date, r.exit_date
        yield "seen", f"{name}.wait", r.arrival_date, r.waiting_time
        yield "count", f"{name}.throughput", r.exit_date, 1
        if r.destination == -1:
            yield "count", "throughput", r.exit_date, 1
            yield "seen", "sojourn", born[r.id_number], r.exit_date - born[r.id_number]


def ciw_values(twin: Twin, time: float, seed: int) -> dict[str, tuple[float, float]]:
    """Each measure and its standard error, by the jackknife over independent groups that share `time` between them."""
    ciw.seed(seed)
    stations, steady = twin.model(twin.params).stations, isinstance(twin.horizon, js.SteadyState)
    start, length = (50.0, time / _BATCHES) if steady else (0.0, twin.horizon.t)
    end, runs = start + length, round(time / _BATCHES / length)
    kinds, groups = {}, [defaultdict(list) for _ in range(_BATCHES)]
    for group, _ in itertools.product(groups, range(runs)):
        for kind, name, at, value in _entries(stations, _records(stations, end)):
            kinds[name] = kind
            if kind == "level":
                group[name].append(max(min(value, end) - max(at, start), 0.0))
            elif start <= at <= end:  # an observation belongs to the time at which its customer arrived
                group[name].append(value)

    def measure(name: str, samples: list[np.ndarray]) -> float:
        pooled = np.concatenate(samples)
        if name in (LATE, QUANTILE):
            return np.mean(pooled <= twin.level) if name == LATE else np.quantile(pooled, 0.9)
        servers = stations[name.split(".")[0]].servers if name.endswith(".utilisation") else 1
        return pooled.mean() if kinds[name] == "seen" else pooled.sum() / (len(samples) * runs * length * servers)

    found = {}
    for name in twin.study().measures:
        samples = [np.array(group["sojourn" if name in (LATE, QUANTILE) else name], float) for group in groups]
        without = [measure(name, samples[:index] + samples[index + 1 :]) for index in range(_BATCHES)]
        found[name] = measure(name, samples), np.std(without) * np.sqrt(_BATCHES - 1)
    return found
