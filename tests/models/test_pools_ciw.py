"""Priorities, pre-emption, batches and rosters, against Ciw on the same draws."""

import jax
import pytest

import jaxsens as js
from jaxsens import Exponential, Station

ciw = pytest.importorskip("ciw")
Replay = pytest.importorskip("ciw_replay").Replay


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, True])
def test_classes_with_batches_at_two_servers(preempt):
    pair = js.Empirical([1, 3])
    high = Station(js.Uniform(0.2, 0.8), interarrival=js.Gamma(2.0, 1.0), batch=pair, pool="p", priority=1)
    low = Station(js.Gamma(3.0, 0.3), interarrival=Exponential(0.7), pool="p")
    both = Replay(js.Network({"high": high, "low": low}, pools={"p": {"servers": 2, "preempt": preempt}}))
    with jax.enable_x64():
        kinds = {"arrival": "interarrival", "service": "service", "batching": "batch"}
        theirs = ciw.create_network(
            **{
                f"{key}_distributions": {name: [both.law(name, kind)] for name in ("high", "low")}
                for key, kind in kinds.items()
            },
            priority_classes=({"high": 0, "low": 1}, ["resume" if preempt else False]),
            number_of_servers=[2],
        )
        both.assert_same_customers(ciw.Simulation(theirs), lambda record: record.customer_class)


@pytest.mark.slow
def test_joining_the_shorter_line():
    """Ciw's `LoadBalancing` counts those in service, as `number` does. Its `JoinShortestQueue` does not."""
    routing = {"a": lambda n: n["a.number"] <= n["b.number"], "b": lambda n: n["a.number"] > n["b.number"]}
    door = Station(js.Uniform(0.0, 0.1), interarrival=Exponential(0.7), batch=js.Deterministic(2), routing=routing)
    both = Replay(js.Network({"door": door, "a": Station(js.Uniform(0.2, 1.0)), "b": Station(js.Gamma(3.0, 0.3))}))
    both.uniforms["door.route"] = [0.5] * 1000
    with jax.enable_x64():
        kinds = {"arrival": "interarrival", "service": "service", "batching": "batch"}
        routers = [ciw.routing.LoadBalancing([2, 3], tie_break="order"), ciw.routing.Leave(), ciw.routing.Leave()]
        theirs = ciw.create_network(
            **{
                f"{key}_distributions": [both.law(name, kind) for name in ("door", "a", "b")]
                for key, kind in kinds.items()
            },
            routing=ciw.routing.NetworkRouting(routers),
            number_of_servers=[1, 1, 1],
        )
        both.assert_same_customers(ciw.Simulation(theirs))


@pytest.mark.slow
@pytest.mark.parametrize(("counts", "preempt"), [([3, 0, 4, 0], False), ([3, 1, 0, 2], True)])
def test_rosters(counts, preempt):
    """Without pre-emption Ciw brings in a whole new shift, beside those who are finishing.

    The rules then agree only if nobody is busy when a shift starts, so an empty one, longer than any service, comes
    between each two.
    """
    pool = {"servers": {"counts": counts, "every": 2.0}, "preempt": preempt}
    station = Station(js.Uniform(0.4, 1.8), interarrival=Exponential(0.9), pool="p")
    both = Replay(js.Network({"a": station}, pools={"p": pool}))
    with jax.enable_x64():
        theirs = ciw.create_network(
            arrival_distributions=[both.law("a", "interarrival")],
            service_distributions=[both.law("a", "service")],
            number_of_servers=[ciw.Schedule(counts, [2.0, 4.0, 6.0, 8.0], "resume" if preempt else False)],
        )
        both.assert_same_customers(ciw.Simulation(theirs))
