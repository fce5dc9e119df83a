"""What a network refuses, and that it says which station is at fault."""

import pytest

import jaxsens as js
from jaxsens import Exponential, Station

ONE = Exponential(1.0)
STEADY = js.SteadyState()


def run(stations, horizon=STEADY, **options):
    study = js.Study(lambda p: js.Network(stations(p["x"])), horizon, {"number": js.Mean("number")})
    return js.estimate(study, {"x": 0.5}, **({"wrt": [], "samples": 1000, "max_seconds": 30} | options))


def entry(rate=0.5, **options):
    return Station(ONE, interarrival=Exponential(rate), **options)


def to(*, initial=0, capacity=None, **routing):
    return Station(ONE, capacity=capacity, routing=routing, initial=initial)


BEFORE_RUNNING = {
    "'a': routing sums to more than one": lambda x: {"a": entry(routing={"a": x, "b": 0.6}), "b": to()},
    "'a': a routing probability is negative": lambda x: {"a": entry(routing={"a": -x})},
    "unknown station 'bb'. Did you mean 'b'": lambda x: {"a": entry(routing={"bb": x}), "b": to()},
    "no customers": lambda x: {"a": to()},
    "'a' has a schedule": lambda x: {"a": Station(ONE, interarrival=js.Schedule([x], 1.0))},
    "'a' is unstable: its load is 1,": lambda x: {"a": entry(routing={"a": x})},
    "'b' is unstable: customers who reach it never leave": lambda x: {"a": entry(routing={"b": x}), "b": to(b=1)},
    "'b' is unstable: its load is 2,": lambda x: {"a": entry(routing={"b": 1}), "b": to(b=0.75, capacity=3)},
    "'b' is unstable: its load is 1.5,": lambda x: {"a": entry(capacity=2, routing={"b": 1}), "b": entry(1.5)},
    "drains: customers leave from station 'b'": lambda x: {"a": to(b=1, initial=3), "b": to(a=0.99999)},
    "drains: customers leave from station 'a'": lambda x: {
        "a": Station(ONE, routing={"a": 1}, initial=9, patience=Exponential(1e-6))
    },
    "route of probability zero": lambda x: {"a": entry(routing={"b": x - 0.5}), "b": to(b=1, initial=2)},
    "customers of station 'a' end up": lambda x: {"a": to(b=x, c=1 - x, initial=2), "b": to(b=1), "c": to(c=1)},
}


@pytest.mark.parametrize("message", BEFORE_RUNNING)
def test_faults_in_the_layout(message):
    with pytest.raises(js.JaxsensError, match=message):
        run(BEFORE_RUNNING[message])


@pytest.mark.slow
def test_an_unstable_station_behind_a_loss():
    with pytest.raises(js.JaxsensError, match="station 'b' seems unstable"):
        run(lambda x: {"a": entry(1.0, capacity=2, routing={"b": 1}), "b": Station(Exponential(x))})


def test_deadlock_of_the_whole_network():
    with pytest.raises(js.SimulationError, match="deadlock: station 'a'"):
        run(lambda x: {"a": to(b=1, initial=1, capacity=1), "b": to(a=1, initial=1, capacity=1)}, js.Time(20.0))


def test_deadlock_of_a_part_while_the_rest_runs():
    def stations(x):
        return {"free": entry(), "a": entry(capacity=1, routing={"b": x}), "b": to(a=x, capacity=1)}

    with pytest.raises(js.SimulationError, match="deadlock: station 'a'"):
        run(stations, js.Time(50.0))


@pytest.mark.parametrize("first", [entry(), to(a=1, initial=1)], ids=["open", "closed"])
def test_parts_that_keep_their_own_pace_are_not_pathwise(first):
    def stations(x):
        return {"a": first, "b": Station(Exponential(x), routing={"b": 1}, initial=2)}

    with pytest.raises(js.MethodError, match="Use method lr"):
        run(stations, method="ipa", wrt="x")
