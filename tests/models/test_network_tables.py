"""Stations in a table must follow the same paths as when each is written out."""

import numpy as np
import pytest
from support import assert_close, warned

import jaxsens as js
from jaxsens import Exponential, Station
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.models.network import spec
from jaxsens.planning.binding import bind


def ring(p):
    """Open at every station, with mixed numbers of servers, batches, patience, call-backs and routes of two lengths."""

    def station(i):
        routing = {f"s{(i + 1) % 3}": p["on"]} | ({f"s{i}": 0.1} if i else {})
        return Station(
            js.Gamma(2.0, p["scale"] * (1 + i)),
            2 + i % 2,
            interarrival=Exponential(0.3 + 0.1 * i),
            routing=routing,
            initial=2 * i,
            patience=js.Uniform(0.5, 2.0 + i),
            batch=js.Empirical([1, 2]),
            after_abandoning={f"s{(i + 2) % 3}": 0.5},
        )

    return js.Network({f"s{i}": station(i) for i in range(3)})


def buffers(p):
    """A line with blocking, fed by a rule that reads the numbers in the table."""
    door = Station(js.Deterministic(0.25), 1, None, Exponential(p["on"] * 2), {"s0": lambda n: n["s1.number"] < 2})
    times = [js.Uniform(0.2, longest) for longest in (0.8, 1.8, 1.3, 1.8)]
    routes = [{"s1": 1}, {"s2": 1}, {"s3": 1}, {}]
    return js.Network({"door": door} | {f"s{i}": Station(times[i], 1, 1 + i % 2, routing=routes[i]) for i in range(4)})


def ties(p):
    """A worker and the door often finish at once. The worker is listed first, and so is seen to be free."""
    one, routing = js.Deterministic(1.0), {"s0": lambda n: n["s0.number"] == 0, "s1": lambda n: n["s0.number"] > 0}
    door = Station(one, interarrival=Exponential(p["on"] * 2), routing=routing)
    return js.Network({"s0": Station(one), "door": door, "s1": Station(one), "s2": Station(one)})


def line_of(count):
    def model(p):
        def station(i):
            routing = {f"s{i + 1}": 1} if i + 1 < count else {}
            return Station(Exponential(p["mu"][i]), interarrival=None if i else Exponential(0.5), routing=routing)

        return js.Network({f"s{i}": station(i) for i in range(count)})

    return model


def with_tables_from(monkeypatch, fewest):
    monkeypatch.setattr(spec, "FEWEST_ROWS", fewest)
    monkeypatch.setattr(spec, "FEWEST_ROWS_WITH_LINES", fewest)


def has_table(bound_study: BoundStudy):
    return any(stream.rows for stream in bound_study.model_spec.streams.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "outputs"),
    [
        (ring, "number sojourn served s0.wait s1.wait s2.wait s1.waiting s2.utilisation s0.throughput"),
        (buffers, "number throughput s0.blocked s1.blocked s3.number"),
        (ties, "number s0.throughput s1.throughput"),
    ],
)
def test_a_table_changes_no_number(monkeypatch, model, outputs):
    study, params, rows = (
        js.Study(model, js.Time(20.0), {x: js.Mean(x) for x in outputs.split()}),
        {"on": 0.5, "scale": 0.4},
        [],
    )
    for fewest in (2, 100):
        with_tables_from(monkeypatch, fewest)
        assert has_table(bind(study, params)[0]) == (fewest == 2)
        rows.append([row.estimate for row in js.estimate(study, params, wrt="on", method="lr", samples=256).rows])
    np.testing.assert_allclose(*rows, rtol=1e-5)


@pytest.mark.slow
def test_constant_times_at_several_servers_stay_exactly_tied(monkeypatch):
    """Each station takes as long as the one before, so a server is freed just as a customer comes."""

    def station(i):
        arrivals, routing = None if i else Exponential(3.0), {f"s{i + 1}": 1} if i < 3 else {}
        return Station(js.Deterministic(0.7), 3, None, arrivals, routing)

    with_tables_from(monkeypatch, 2)
    network = js.Network({f"s{i}": station(i) for i in range(4)})
    measures = {name: js.Probability(f"{name}.wait", at_most=0) for name in ("s1", "s2", "s3")}
    result = js.estimate(js.Study(lambda p: network, js.Time(20.0), measures), {}, samples=256)
    assert [row.estimate for row in result.rows] == [1, 1, 1]


@pytest.mark.slow
def test_a_long_line_has_jacksons_gradient_in_reverse_mode():
    rates = np.linspace(1.5, 3.0, 14)
    study = js.Study(line_of(14), js.Time(300.0, warmup=100.0), {"number": js.Mean("number")})
    value, *slopes = js.estimate(study, {"mu": rates}, method="ipa", samples=2000).rows
    assert_close(value, (0.5 / (rates - 0.5)).sum(), 0.005)
    for row, rate in zip(slopes, rates, strict=True):
        assert_close(row, -0.5 / (rate - 0.5) ** 2, 0.01)


@pytest.mark.slow
def test_a_checkpoint_from_before_the_tables_resumes(monkeypatch, tmp_path):
    """A table takes some steps to start, so its first steps in steady state differ."""

    def closed(p):
        return js.Network(
            {f"s{i}": Station(Exponential(p["mu"]), initial=1, routing={f"s{(i + 1) % 3}": 1}) for i in range(3)}
        )

    study = js.Study(closed, js.SteadyState(warmup=100, batch=100), {"busy": js.Mean("s0.utilisation")})
    options = {"wrt": [], "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxsens.runs.checkpoints._release", lambda: "an earlier one")
        stored = js.estimate(study, {"mu": 1.0}, samples=512, **options)
    with_tables_from(monkeypatch, 2)
    assert js.estimate(study, {"mu": 1.0}, samples=64, **options).rows[0].estimate == stored.rows[0].estimate
    assert_close(js.estimate(study, {"mu": 1.0}, samples=2048, **options).rows[0], 0.6, 0.01)


@pytest.mark.slow
def test_a_table_of_entries_settles_and_names_a_route_that_was_never_drawn(monkeypatch):
    def station(rare):
        return Station(Exponential(2.0), interarrival=Exponential(0.5), routing={"s0": 1e-9 if rare else 0.2})

    with_tables_from(monkeypatch, 2)
    network = js.Network({f"s{i}": station(i != 1) for i in range(3)})
    result = js.estimate(js.Study(lambda p: network, js.SteadyState(), {"n": js.Mean("s0.number")}), {}, samples=512)
    assert_close(result.rows[0], 0.6 / 1.4, 0.02)
    assert warned(result, "category 0 in draw 's0.route'") and not warned(result, "s1.route")
