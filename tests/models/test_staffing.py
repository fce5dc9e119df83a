"""Servers as parameters, rosters, and the rows that give the change from one more."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_all_close, assert_close, assert_measure

import jaxsens as js
from jaxsens.engine import backends
from studies.compilers import CONFIGS


def centre(p):
    return js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0), servers=p["agents"], patience=js.Exponential(0.5))


def shifts(counts, rate=1.0, **more):
    return js.Queue(js.Exponential(rate), js.Exponential(1.0), servers={"counts": counts, "every": 2.0}, **more)


CENTRE = js.Study(centre, js.SteadyState(), {"lost": js.Mean("abandoned")})


def lost(lam, agents):
    return js.exact.erlang_a(lam, 1.0, 0.5, agents)["abandoned"]


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "agents"), [(2.0, 2), (33.0, 31)])
def test_a_count_gets_the_change_from_one_more(lam, agents):
    result = js.estimate(CENTRE, {"lam": lam, "agents": agents}, samples=40_000 if agents == 2 else 1000)
    slope = (lost(lam + 1e-4, agents) - lost(lam - 1e-4, agents)) / 2e-4
    assert_measure(result["lost"], lost(lam, agents), 0.05, lam=slope, agents=lost(lam, agents + 1) - lost(lam, agents))
    assert [row.method for row in result.rows if row.wrt == "agents"] == ["one more"]
    assert any("change from one more" in note for note in result.notes)


@pytest.mark.slow
def test_another_count_compiles_nothing(monkeypatch):
    def run(agents):
        return js.estimate(study, {"lam": 3.0, "agents": agents}, samples=500, compiler="llvm")

    study = js.Study(centre, js.Steps(50), {"lost": js.Mean("abandoned")})
    run(2)
    monkeypatch.setattr(backends, "trace", lambda *_: pytest.fail("it compiled again"))
    assert run(3)["lost"].value.estimate > run(5)["lost"].value.estimate > 0


def test_a_count_that_is_a_parameter_gives_the_paths_of_a_fixed_one():
    def waits(model):
        study = js.Study(model, js.Steps(60), {"wait": js.Mean("wait")})
        return js.simulate(study, {"lam": 4.0, "agents": 3}, samples=5)["wait"]

    np.testing.assert_allclose(waits(centre), waits(lambda p: centre(p | {"agents": 3})), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_roster_against_its_exact_losses():
    """From the forward equations of the chain of busy servers and waiting callers."""
    result = js.estimate(*js.load(CONFIGS / "roster.toml"), wrt="demand", measures="lost", samples=20_000)["lost"]
    assert_all_close(result.value, [0.07467439, 0.1919122, 0.1770221, 0.08992013], 0.005)
    assert_all_close(result.derivative("demand"), [0.1663722, 0.4760097, 0.3948735, 0.1538714], 0.03)


def first_start(time, ends, counts, every):
    """By the rule itself: the first moment at which fewer are busy than are on duty."""
    moments = heapq.merge([time], sorted(end for end in ends if end > time), (every * k for k in range(10**6)))
    return next(
        t for t in moments if t >= time and sum(end > t for end in ends) < counts[int(t // every) % len(counts)]
    )


ROSTERED = js.Study(lambda p: shifts(p["counts"], 1.5, initial=3), js.Steps(40), {"wait": js.Mean("wait")})


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any))
def test_nobody_starts_until_fewer_are_busy_than_on_duty(counts):
    path = js.simulate(ROSTERED, {"counts": np.array(counts)}, samples=1, seed=sum(counts), precision="float64")
    arrivals, waits, sojourns = (np.asarray(own)[0] for own in (path.time, path["wait"], path["sojourn"]))
    assert (arrivals[:3] == 0).all() and arrivals[3] > 0
    for index, arrival in enumerate(arrivals):
        ends = np.round((arrivals + sojourns)[:index], 9)
        assert arrival + waits[index] == pytest.approx(first_start(arrival, ends, counts, 2.0), abs=1e-6)


def test_those_present_at_the_start_come_first():
    def backlog(p):
        return js.Queue(js.Exponential(0.1), js.Exponential(p["mu"]), initial=4)

    result = js.estimate(js.Study(backlog, js.Steps(4), {"wait": js.Mean("wait")}), {"mu": 2.0}, samples=20_000)
    assert_measure(result["wait"], 0.75, mu=-0.375)


def test_the_length_of_a_shift_has_a_derivative():
    """One customer, who is there at the start and waits out a shift with nobody on duty."""

    def closed(p):
        servers = {"counts": [0, 1], "every": p["every"]}
        return js.Queue(js.Exponential(1.0), js.Exponential(1.0), servers=servers, initial=1)

    study = js.Study(closed, js.Steps(1), {"sojourn": js.Mean("sojourn")})
    assert_measure(js.estimate(study, {"every": 3.0}, method="fd", samples=5000)["sojourn"], 4.0, every=1.0)


def test_an_array_of_counts_has_a_row_for_each():
    study = js.Study(lambda p: shifts(p["counts"], 3.0), js.Time(4.0), {"wait": js.Mean("wait", times=[2, 4])})
    here, there = (
        js.estimate(study, {"counts": np.array(counts)}, samples=20_000, seed=seed)["wait"]
        for seed, counts in enumerate([[2, 3], [2, 4]])
    )
    change, noise = there.value.estimate - here.value.estimate, np.hypot(there.value.stderr, here.value.stderr)
    found = here.derivative("counts[1]")
    assert (abs(found.estimate - change) < 4.5 * (noise + found.stderr)).all() and noise.max() < 0.03 * abs(
        change
    ).max()


def test_compare_leaves_counts_out():
    study = js.Study(centre, js.Steps(20), {"lost": js.Mean("abandoned")})
    result = js.compare(study, {"lam": 2.0, "agents": 2}, methods=["lr"], samples=500)
    assert {row.wrt for row in result.rows} == {None, "lam"}


@pytest.mark.parametrize(
    ("model", "params", "options", "error", "words"),
    [
        (centre, {"lam": 1.0, "agents": 2.5}, {}, js.InputError, "whole number"),
        (centre, {"lam": 1.0, "agents": 0}, {}, js.InputError, "whole number"),
        (centre, {"lam": 1.0, "agents": 2}, {"order": 2}, js.MethodError, "no higher derivatives"),
        (lambda p: shifts(p["n"]), {"n": np.zeros(2)}, {}, js.InputError, "can never clear its work"),
        (lambda p: shifts([1, 2], p["lam"]), {"lam": 1.5}, {}, js.UnstableError, "can never clear its work"),
        (lambda p: shifts([1, 2], p["lam"]), {"lam": 1.0}, {}, js.InputError, "no steady state"),
        (lambda p: shifts([], p["lam"]), {"lam": 1.0}, {}, js.InputError, "1 to 10,000 counts"),
        (lambda p: centre(p | {"agents": [1, 2]}), {"lam": 1.0}, {}, js.InputError, "or a roster"),
        (lambda p: centre(p | {"agents": {"count": [1]}}), {"lam": 1.0}, {}, js.InputError, "'counts'"),
    ],
)
def test_refusals(model, params, options, error, words):
    with pytest.raises(error, match=words):
        js.estimate(js.Study(model, js.SteadyState(), {"wait": js.Mean("wait")}), params, **options)


@pytest.mark.slow
def test_a_parameter_that_is_a_count_and_a_rate_too_moves_both():
    def scaled(p):
        return centre({"lam": 0.9 * p["size"], "agents": p["size"]})

    result = js.estimate(
        js.Study(scaled, js.SteadyState(), {"lost": js.Mean("abandoned")}), {"size": 2}, samples=60_000
    )
    assert_close(result["lost"].derivative("size"), lost(2.7, 3) - lost(1.8, 2), 0.05)


@pytest.mark.slow
def test_expectation_takes_a_count():
    mean = js.expectation(js.Study(centre, js.Steps(300, warmup=50), {"lost": js.Mean("abandoned")}), samples=2000)
    assert float(mean({"lam": 2.0, "agents": jnp.array(2.0)}, jax.random.key(0))["lost"]) == pytest.approx(
        lost(2.0, 2), abs=0.005
    )


def test_what_if_cannot_reweight_a_count_but_can_a_rate_beside_it():
    def line(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0), servers=p["agents"])

    study, params = js.Study(line, js.Steps(10), {"wait": js.Mean("wait")}), {"lam": 2.0, "agents": 2}
    with pytest.raises(js.MethodError, match="'agents' cannot be reweighted"):
        js.what_if(study, params, {"agents": [3]})
    assert "Simulated at the given parameters." in str(js.what_if(study, params, {"lam": [2.1]}, samples=200))
