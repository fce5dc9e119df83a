"""Networks against exact answers, above all wherever the pathwise derivative is allowed."""

import math

import numpy as np
import pytest
from support import assert_close, methods_of

import jaxsens as js
from jaxsens import Exponential, Station, Transition, exact

STEADY = js.SteadyState()


def means(*names):
    return {name: js.Mean(name) for name in names}


def assert_rows(result, truth, precision=0.03):
    for row in result.rows:
        value = truth[row.measure].derivative(*filter(None, [row.wrt])).estimate
        assert_close(row, round(value, 12), precision)


def tandem(p):
    return js.Network(
        {
            "a": Station(Exponential(p["mu"]), interarrival=Exponential(p["lam"]), routing={"b": 1}),
            "b": Station(Exponential(1.5)),
        }
    )


@pytest.mark.slow
def test_a_tandem_line_is_pathwise():
    def formula(p):
        first, second = p["mu"] - p["lam"], 1.5 - p["lam"]
        sojourn = 1 / first + 1 / second
        return {"sojourn": sojourn, "number": p["lam"] * sojourn, "a.wait": 1 / first - 1 / p["mu"]}

    params, study = {"lam": 0.5, "mu": 1.0}, js.Study(tandem, STEADY, means("sojourn", "number", "a.wait"))
    result = js.estimate(study, params, rel_error=0.02, max_seconds=20)
    assert set(methods_of(result).values()) == {"ipa"}
    assert_rows(result, exact.derivatives(formula, params))


@pytest.mark.slow
def test_a_jackson_network_is_pathwise_but_for_its_routing():
    def network(p):
        a = Station(Exponential(p["mu"]), 2, interarrival=Exponential(p["lam"]), routing={"a": 0.1, "b": 0.6})
        return js.Network({"a": a, "b": Station(Exponential(1.5), routing={"a": p["back"]})})

    def formula(p):
        flow = p["lam"] / (0.9 - 0.6 * p["back"])
        number = exact.mmc(flow, p["mu"], 2)["number"] + exact.mm1(0.6 * flow, 1.5)["number"]
        return {"number": number, "b.throughput": 0.6 * flow}

    params = {"lam": 0.6, "mu": 1.0, "back": 0.3}
    result = js.estimate(js.Study(network, STEADY, means("number", "b.throughput")), params, samples=300_000)
    methods = methods_of(result)
    assert (methods["number", "lam"], methods["number", "mu"], methods["number", "back"]) == ("ipa", "ipa", "lr")
    assert_rows(result, exact.derivatives(formula, params))


@pytest.mark.slow
def test_a_gordon_newell_network_is_pathwise():
    def network(p):
        a = Station(Exponential(p["mu"]), 2, routing={"b": 1}, initial=4)
        return js.Network({"a": a, "b": Station(Exponential(p["nu"]), routing={"a": 0.75, "b": 0.25})})

    def formula(p):
        n = np.arange(5)
        weights = (0.75 * p["nu"] / p["mu"]) ** n / np.array([1, 1, 2, 4, 8])
        law = weights / weights.sum()
        return {"a.number": law @ n, "b.throughput": p["nu"] * (1 - law[4])}

    params = {"mu": 0.7, "nu": 1.5}
    study = js.Study(network, STEADY, means("a.number", "b.throughput"))
    result = js.estimate(study, params, rel_error=0.005, max_seconds=20)
    assert set(methods_of(result).values()) == {"ipa"}
    assert_rows(result, exact.derivatives(formula, params), 0.005)


def blocking(p, capacity=None):
    a = Station(Exponential(p["mu"]), capacity=capacity, interarrival=Exponential(p["lam"]), routing={"b": 1})
    return js.Network({"a": a, "b": Station(Exponential(p["nu"]), capacity=2)})


def blocking_chain(p, capacity=math.inf):
    """`b` counts a customer who is blocked at `a` as its third."""
    transitions = {
        "arrive": Transition(lambda s: p["lam"] * (s["a"] + (s["b"] == 3) < capacity), {"a": 1}),
        "move": Transition(lambda s: p["mu"] * ((s["a"] > 0) & (s["b"] < 3)), {"a": -1, "b": 1}),
        "leave": Transition(lambda s: p["nu"] * (s["b"] > 0), {"b": -1}),
    }
    return js.CTMC({"a": 0, "b": 0}, transitions)


BLOCKING = {"lam": 0.5, "mu": 1.5, "nu": 1.0}
IN_THE_CHAIN = {
    "number": js.Mean(lambda s, p: s["a"] + s["b"]),
    "a.blocked": js.Mean(lambda s, p: s["b"] == 3),
    "throughput": js.Mean(lambda s, p: p["nu"] * (s["b"] > 0)),
    "loss": js.Mean(lambda s, p: s["a"] + (s["b"] == 3) == 2),
}


@pytest.mark.slow
def test_a_line_with_blocking_is_pathwise():
    result = js.estimate(
        js.Study(blocking, STEADY, means("number", "a.blocked", "throughput")), BLOCKING, samples=500_000
    )
    assert {method for (name, _), method in methods_of(result).items() if name != "throughput"} == {"ipa"}
    assert_rows(result, exact.chain(js.Study(blocking_chain, STEADY, IN_THE_CHAIN), BLOCKING, truncate={"a": 90}))


@pytest.mark.slow
def test_blocking_with_loss_is_not_pathwise():
    study = js.Study(lambda p: blocking(p, 2), STEADY, means("number", "a.blocked", "loss"))
    result = js.estimate(study, BLOCKING, samples=400_000)
    assert set(methods_of(result).values()) == {"lr"}
    assert_rows(result, exact.chain(js.Study(lambda p: blocking_chain(p, 2), STEADY, IN_THE_CHAIN), BLOCKING), 0.05)


def one_station(p):
    return js.Network({"a": Station(Exponential(p["mu"]), interarrival=Exponential(p["lam"]))})


DAY = js.Study(
    one_station,
    js.Time(4.0),
    {"number": js.Mean("number"), "cost": js.Mean(lambda o, p: o["number"] + 0.2 * p["mu"])},
)
DAY_CHAIN = js.Study(lambda p: js.mm1(p["lam"], p["mu"]), js.Time(4.0), {"number": js.Mean("n")})
RATES = {"lam": 1.0, "mu": 2.0}


def day(**changes):
    return exact.chain(DAY_CHAIN, RATES | changes, truncate={"n": 40})["number"]


@pytest.mark.slow
def test_compare():
    result = js.compare(DAY, RATES, methods=["ipa", "lr"], measures="number", wrt="mu", samples=50_000)
    slopes = {row.method: row for row in result.rows if row.wrt}
    assert set(slopes) == {"ipa", "lr"}
    for row in slopes.values():
        assert_close(row, day().grad["mu"].estimate, 0.03)


def test_what_if():
    (row,) = js.what_if(DAY, RATES, [{"lam": 1.2}], measures="number", samples=50_000).rows
    assert_close(row, day(lam=1.2).value.estimate)


@pytest.mark.slow
def test_optimize():
    variables = {"mu": {"low": 0.5, "high": 6.0}}
    result = js.optimize(
        DAY,
        RATES | {"mu": 4.0},
        minimize="cost",
        variables=variables,
        measures="cost",
        iterations=60,
        batch=2048,
        samples=4096,
    )
    assert day(mu=float(result.solution["mu"])).grad["mu"].estimate == pytest.approx(-0.2, rel=0.1)


def test_simulate_follows_a_line_worked_by_hand():
    def network(p):
        a = Station(js.Deterministic(1.0), routing={"b": 1}, initial=3)
        return js.Network({"a": a, "b": Station(js.Deterministic(p["slow"]), capacity=1)})

    paths = js.simulate(js.Study(network, js.Time(10.0), means("number")), {"slow": 2.5})
    sojourns, waits = (paths[name][0][~np.isnan(paths[name][0])] for name in ("sojourn", "a.wait"))
    assert sojourns.tolist() == [3.5, 6.0, 8.5]
    assert waits.tolist() == [0.0, 1.0, 3.5]
    assert np.nansum(paths["a.blocked"][0] * np.diff(paths.time[0], prepend=0.0)) == 3.0


@pytest.mark.slow
def test_a_long_line_grows_and_drops_nobody():
    """Customer k arrives at time k and leaves at 2k + 1, so 100 of the 201 are still waiting at the end."""

    def network(p):
        return js.Network({"a": Station(js.Deterministic(p["slow"]), interarrival=js.Deterministic(1.0))})

    result = js.estimate(js.Study(network, js.Time(201.5), means("sojourn")), {"slow": 2.0}, wrt=[], samples=64)
    assert result["sojourn"].value.estimate == pytest.approx(102)


def test_impatience_breaks_what_would_be_a_deadlock():
    def network(p):
        a = Station(js.Deterministic(1.0), 1, 2, routing={"b": 1}, initial=2, patience=js.Deterministic(p["limit"]))
        return js.Network({"a": a, "b": Station(js.Deterministic(1.5), 1, 1, routing={"a": 1}, initial=1)})

    paths = js.simulate(js.Study(network, js.Time(2.5), means("number")), {"limit": 2.0})
    assert np.nansum(paths["a.throughput"]) == 1
