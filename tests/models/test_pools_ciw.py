"""Priorities, pre-emption, batches, routing by the state and rosters, against Ciw.

Each comparison allows 4.5 joint standard errors. Ciw's come from 120 runs, so by Student's law one of the 29 gives a
false alarm about once in 2,000 seeds.
"""

from collections import defaultdict

import numpy as np
import pytest
from support import SIGMAS

import jaxsens as js
from jaxsens import Exponential, Station

ciw = pytest.importorskip("ciw")
dists = ciw.dists

END, RUNS = 240.0, 120


def one_run(network, name_of):
    """Each output's sum and what it is divided by, over those who arrive by the end. They are followed past it."""
    run = ciw.Simulation(network)
    run.simulate_until_max_time(END + 40)
    assert all(own.arrival_date > END for node in run.transitive_nodes for own in node.all_individuals)
    visits, sums = defaultdict(list), defaultdict(lambda: np.zeros(2))
    for record in run.get_all_records():
        visits[record.id_number, name_of(record)].append(record)  # one more for each interruption
    born = {}
    for (customer, name), records in visits.items():
        arrival, start, end = records[0].arrival_date, records[0].service_start_date, records[-1].exit_date
        born.setdefault(customer, arrival)
        if arrival <= END:
            serving = sum(min(own.exit_date, END) - min(own.service_start_date, END) for own in records)
            sums[f"{name}.wait"] += start - arrival, 1
            sums[f"{name}.number"] += min(end, END) - arrival, 0
            sums[f"{name}.waiting"] += min(end, END) - arrival - serving, 0
        if born[customer] <= END and records[-1].destination == -1:
            sums["sojourn"] += end - born[customer], 1
    return {name: (total, count or END) for name, (total, count) in sums.items()}


def assert_agree(ours, theirs, name_of, outputs):
    study = js.Study(lambda p: ours, js.Time(END), {name: js.Mean(name) for name in outputs})
    result = js.estimate(study, {}, samples=1000)
    ciw.seed(0)
    runs = [one_run(theirs(), name_of) for _ in range(RUNS)]
    for name in outputs:
        totals, counts = np.transpose([run[name] for run in runs])
        value, found = totals.sum() / counts.sum(), result[name].value
        joint = np.hypot(found.stderr, np.std(totals - value * counts, ddof=1) / counts.mean() / np.sqrt(RUNS))
        assert joint <= 0.05 * value, f"{name}: too noisy to compare"
        assert abs(found.estimate - value) <= SIGMAS * joint, f"{name}: {found} misses {value} ± {joint}"


def outputs_of(*names):
    return ["sojourn", *(f"{name}.{kind}" for name in names for kind in ("number", "waiting", "wait"))]


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, True])
def test_classes_with_batches_at_two_servers(preempt):
    pair = js.Empirical([1, 3])
    high = Station(js.Uniform(0.2, 0.8), interarrival=js.Gamma(2.0, 1.0), batch=pair, pool="p", priority=1)
    low = Station(js.Gamma(3.0, 0.3), interarrival=Exponential(0.7), pool="p")

    def theirs():
        return ciw.create_network(
            arrival_distributions={"high": [dists.Gamma(2.0, 1.0)], "low": [dists.Exponential(0.7)]},
            service_distributions={"high": [dists.Uniform(0.2, 0.8)], "low": [dists.Gamma(3.0, 0.3)]},
            batching_distributions={"high": [dists.Pmf([1, 3], [0.5, 0.5])], "low": [dists.Deterministic(1)]},
            priority_classes=({"high": 0, "low": 1}, ["resume" if preempt else False]),
            number_of_servers=[2],
        )

    ours = js.Network({"high": high, "low": low}, pools={"p": {"servers": 2, "preempt": preempt}})
    assert_agree(ours, theirs, lambda record: record.customer_class, outputs_of("high", "low"))


@pytest.mark.slow
def test_joining_the_shorter_line_with_ties_broken_at_random():
    """Ciw's `LoadBalancing` counts those in service, as `number` does. Its `JoinShortestQueue` does not."""

    def to_a(n):
        return (n["a.number"] < n["b.number"]) + 0.5 * (n["a.number"] == n["b.number"])

    routing = {"a": to_a, "b": lambda n: 1 - to_a(n)}
    door = Station(js.Uniform(0.0, 0.1), interarrival=Exponential(0.7), batch=js.Deterministic(2), routing=routing)
    ours = js.Network({"door": door, "a": Station(js.Uniform(0.2, 1.0)), "b": Station(js.Gamma(3.0, 0.3))})

    def theirs():
        routers = [ciw.routing.LoadBalancing([2, 3]), ciw.routing.Leave(), ciw.routing.Leave()]
        return ciw.create_network(
            arrival_distributions=[dists.Exponential(0.7), None, None],
            service_distributions=[dists.Uniform(0.0, 0.1), dists.Uniform(0.2, 1.0), dists.Gamma(3.0, 0.3)],
            batching_distributions=[dists.Deterministic(2)] * 3,
            routing=ciw.routing.NetworkRouting(routers),
            number_of_servers=[1, 1, 1],
        )

    assert_agree(ours, theirs, lambda record: ("door", "a", "b")[record.node - 1], outputs_of("a", "b"))


@pytest.mark.slow
@pytest.mark.parametrize(("counts", "preempt"), [([3, 0, 4, 0], False), ([3, 1, 0, 2], True)])
def test_rosters(counts, preempt):
    """Without pre-emption Ciw brings in a whole new shift, beside those who are finishing.

    The rules then agree only if nobody is busy when a shift starts, so an empty one, longer than any service, comes
    between each two.
    """
    pool = {"servers": {"counts": counts, "every": 2.0}, "preempt": preempt}
    ours = js.Network({"a": Station(js.Uniform(0.4, 1.8), interarrival=Exponential(0.9), pool="p")}, pools={"p": pool})

    def theirs():
        return ciw.create_network(
            arrival_distributions=[dists.Exponential(0.9)],
            service_distributions=[dists.Uniform(0.4, 1.8)],
            number_of_servers=[ciw.Schedule(counts, [2.0, 4.0, 6.0, 8.0], "resume" if preempt else False)],
        )

    assert_agree(ours, theirs, lambda record: "a", outputs_of("a"))
