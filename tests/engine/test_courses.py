"""Measures with times: each kind, on each kind of model and horizon, by each method and in each analysis."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import SIGMAS, assert_all_close, mm1_queue, recursion

import jaxsens as js

TIMES = np.array([0.5, 0.55, 2.0, 3.0])
RATES = {"lam": 4.0, "mu": 0.5}


def immigration(p):
    return js.mm_infinity(p["lam"], p["mu"])


def level(p, t):
    return p["lam"] / p["mu"] * (1 - jnp.exp(-p["mu"] * t))


def area(p, t):
    return jnp.diff(p["lam"] / p["mu"] * t - level(p, t) / p["mu"], prepend=0)


def assert_course(found, formula, params, precision=0.05):
    with jax.enable_x64():
        values, slopes = formula(params), jax.jacfwd(formula)(params)
    assert_all_close(found.value, values, precision)
    for name, estimate in found.grad.items():
        if estimate is not None:
            assert_all_close(estimate, slopes[name], precision)


COURSE = js.Study(
    immigration,
    js.Time(3.0),
    {
        "at": js.Final("n", times=TIMES),
        "mean": js.Mean("n", times=TIMES),
        "total": js.Total("n", times=[1, 2.5]),
        "empty": js.Probability("n", at_most=0, when="final", times=[0.2, 0.4]),
        "end": js.Final("n"),
    },
)
FORMULAS = {
    "at": lambda p: level(p, TIMES),
    "mean": lambda p: area(p, TIMES) / np.diff(TIMES, prepend=0),
    "total": lambda p: area(p, np.array([1, 2.5])),
    "empty": lambda p: jnp.exp(-level(p, np.array([0.2, 0.4]))),
    "end": lambda p: level(p, 3.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "samples"), [("lr", 400_000), ("wd", 100_000), (js.FD(0.05), 400_000)], ids=str)
def test_a_chain_is_read_at_each_time_and_averaged_over_each_period(method, samples):
    result = js.estimate(COURSE, RATES, method=method, samples=samples)
    for name, formula in FORMULAS.items():
        assert_course(result[name], formula, RATES, 0.2)
    assert result["at"].value.estimate[-1] == pytest.approx(result["end"].value.estimate, rel=1e-9)
    np.testing.assert_array_equal(result["at"].times, TIMES)
    assert result["end"].times is None and "time" not in result.rows[-1].to_dict()


@pytest.mark.slow
def test_periods_have_pathwise_derivatives():
    study = js.Study(
        lambda p: js.mm1(p["lam"], 2.0), js.Time(3.0), {"n": js.Total("n", times=[1, 3]), "all": js.Total("n")}
    )
    result = js.estimate(study, {"lam": 1.0}, samples=100_000)
    first = js.exact.chain(js.Study(study.model, js.Time(1.0), {"n": js.Total("n")}), {"lam": 1.0}, truncate={"n": 30})
    assert {row.method for row in result.rows} == {"ipa"}
    assert_all_close(result["n"].grad["lam"][0], first["n"].grad["lam"].estimate)
    assert result["n"].grad["lam"].estimate.sum() == pytest.approx(result["all"].grad["lam"].estimate, rel=1e-9)


@pytest.mark.slow
def test_a_long_course_shares_a_result_with_another_method():
    measures = {"at": js.Final("n", times=np.linspace(0.1, 3, 60)), "total": js.Total("n")}
    result = js.estimate(js.Study(lambda p: js.mm1(p["lam"], p["mu"]), js.Time(3.0), measures), RATES, samples=4000)
    assert {row.method for row in result.rows} == {"ipa", "lr"}
    np.testing.assert_allclose(np.diag(result.covariance()) ** 0.5, [row.stderr for row in result.rows], rtol=0.3)


@pytest.mark.slow
def test_second_derivatives_and_many_parameters():
    study = js.Study(immigration, js.Time(3.0), {"at": js.Final("n", times=[1.0, 3.0])})
    found = js.estimate(study, RATES, order=2, samples=400_000)["at"].derivative("lam", "mu")
    with jax.enable_x64():
        exact = jax.jacfwd(jax.jacfwd(level))(RATES, np.array([1.0, 3.0]))["lam"]["mu"]
    assert_all_close(found, exact, 0.1)

    def sources(p):
        return js.CTMC({"n": 0}, {f"source {i}": js.Transition(p["k"][i], {"n": i + 1}) for i in range(12)})

    study = js.Study(sources, js.Time(2.0), {"n": js.Final("n", times=[1, 2]), "mean": js.Mean("n", times=[1, 2])})
    result = js.estimate(study, {"k": np.full(12, 0.1)}, method="lr", samples=200_000)
    assert_all_close(result["n"].grad["k"], np.outer([1, 2], np.arange(1, 13)), 0.2)
    assert_all_close(result["mean"].grad["k"], np.outer([0.5, 1.5], np.arange(1, 13)), 0.2)


def walk(horizon, **measures):
    """y is the sum of the draws so far."""
    return recursion(
        lambda p: {"z": js.Normal(p["m"], p["s"])}, lambda p, x, d: (x + d["z"],) * 2, 0.0, horizon, **measures
    )


WALK = {"m": 0.3, "s": 1.2}


@pytest.mark.parametrize("compiler", ["llvm", "xla"])
@pytest.mark.slow
def test_under_steps_times_count_steps_and_each_has_its_own_window(compiler):
    steps = np.array([3, 4, 12])
    study = walk(
        js.Steps(10, warmup=2),
        at=js.Final("y", times=steps),
        mean=js.Mean("y", times=steps),
        total=js.Total("y", times=steps),
        high=js.Quantile("y", 0.9, when="final", times=steps),
        below=js.Probability("y", at_most=1.0, when="final", times=steps),
        share=js.Probability("y", at_most=1.0, times=[4, 6]),
        tail=js.CVaR("y", 0.9, times=[3, 4]),
    )
    result, z = js.estimate(study, WALK, method="kernel", samples=100_000, compiler=compiler), stats.norm.ppf(0.9)

    def below(p, n):
        return jax.scipy.stats.norm.cdf(1.0, p["m"] * n, p["s"] * np.sqrt(n))

    assert_course(result["at"], lambda p: p["m"] * steps + 0 * p["s"], WALK)
    assert_course(result["mean"], lambda p: p["m"] * np.array([3, 4, 8.5]), WALK)
    assert_course(result["total"], lambda p: p["m"] * np.array([3, 4, 68]), WALK, 0.1)
    assert_course(result["high"], lambda p: p["m"] * steps + z * p["s"] * np.sqrt(steps), WALK)
    assert_course(result["below"], lambda p: below(p, steps), WALK, 0.1)
    assert_course(result["share"], lambda p: below(p, np.arange(3, 7)).reshape(2, 2).mean(1), WALK, 0.1)
    assert_course(
        result["tail"], lambda p: p["m"] * steps[:2] + 10 * stats.norm.pdf(z) * p["s"] * np.sqrt(steps[:2]), WALK
    )


@pytest.mark.slow
def test_a_boundary_in_the_step_reaches_every_later_time():
    def step(p, alive, drawn):
        return (alive * (drawn["z"] < p["limit"]),) * 2

    study = recursion(
        lambda p: {"z": js.Normal(0.0, 1.0)}, step, 1.0, js.Steps(8), alive=js.Final("y", times=[1, 2, 8])
    )
    result = js.estimate(study, {"limit": 1.0}, samples=50_000)
    by_windows = js.estimate(study, {"limit": 1.0}, method=js.SPA(bandwidth=0.05), samples=50_000)
    assert (result.rows[-1].method, by_windows.rows[-1].method) == ("spa", "spa+kernel")
    assert_all_close(by_windows["alive"].grad["limit"], result["alive"].grad["limit"].estimate, 0.1)
    assert_course(
        result["alive"], lambda p: jax.scipy.stats.norm.cdf(p["limit"]) ** np.array([1, 2, 8]), {"limit": 1.0}
    )


@pytest.mark.slow
def test_a_stopped_path_keeps_its_last_value():
    def death(p):
        return js.CTMC({"n": 1}, {"dies": js.Transition(lambda x: p["mu"] * x["n"], {"n": -1})})

    times = np.array([0.5, 1.0, 4.0])
    measures = {
        "n": js.Final("n", times=times),
        "age": js.Final("time", times=times),
        "life": js.Total("n", times=times),
    }
    result = js.estimate(js.Study(death, js.Until(lambda o, p: o["n"] == 0), measures), {"mu": 0.7}, samples=200_000)
    assert_course(result["n"], lambda p: jnp.exp(-p["mu"] * times), {"mu": 0.7})
    assert_course(result["age"], lambda p: (1 - jnp.exp(-p["mu"] * times)) / p["mu"], {"mu": 0.7})
    assert_course(result["life"], lambda p: jnp.diff((1 - jnp.exp(-p["mu"] * times)) / p["mu"], prepend=0), {"mu": 0.7})


class Clockwork(js.Model):
    """Steps of fixed lengths, in which every reading has an exact answer."""

    lengths: jax.Array

    def init(self):
        return 0

    def draws(self, state):
        return {}

    def step(self, state, draws):
        outputs = {"held": js.Held(state), "seen": state + 1, "done": js.Count(1)}
        return js.Step(state + 1, outputs, self.lengths[state % len(self.lengths)])


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 25), min_size=3, max_size=3), st.sets(st.integers(26, 100), min_size=1, max_size=12))
def test_steps_that_end_on_a_time_or_span_several(tenths, marks):
    times, ends = np.array(sorted(marks)), np.cumsum(np.resize(tenths, 200))
    measures = {
        "held": js.Final("held", times=times / 10),
        "seen": js.Final("seen", times=times / 10),
        "area": js.Total("held", times=times / 10),
        "done": js.Total("done", times=times / 10),
    }
    study = js.Study(Clockwork, js.Time(10.05), measures)
    result, finished = js.estimate(study, np.array(tenths) / 10, order=0, samples=8), (ends <= times[:, None]).sum(1)
    areas = np.maximum(times[:, None] - ends, 0).sum(1) / 10
    for name, exact in zip(
        measures, [finished, finished, np.diff(areas, prepend=0), np.diff(finished, prepend=0)], strict=True
    ):
        np.testing.assert_allclose(result[name].value.estimate, exact, atol=1e-8, err_msg=name)


def backlog(p):
    return js.Network({"desk": js.Station(js.Exponential(p["mu"]), interarrival=js.Exponential(p["lam"]))})


@pytest.mark.slow
@pytest.mark.parametrize(("model", "output"), [(mm1_queue, "sojourn"), (backlog, "sojourn")], ids=["queue", "network"])
def test_a_customer_belongs_to_the_period_of_their_arrival(model, output):
    """One who finds n present stays for n + 1 services, and Poisson arrivals find the time average."""
    params, times = {"lam": 2.0, "mu": 1.0}, [1.0, 2.0, 5.0]
    result = js.estimate(js.Study(model, js.Time(5.0), {"stay": js.Mean(output, times=times)}), params, samples=200_000)
    stay = {"stay": js.Mean(lambda o, p: (o["n"] + 1) / p["mu"])}
    for place, (start, end) in enumerate(zip([0.0, *times], times, strict=False)):
        chain = js.Study(lambda p: js.mm1(p["lam"], p["mu"]), js.Time(end - start, warmup=start), stay)
        exact = js.exact.chain(chain, params, truncate={"n": 60})["stay"]
        assert_all_close(result["stay"].value[place], exact.value.estimate)
        assert_all_close(result["stay"].grad["mu"][place], exact.grad["mu"].estimate)


@pytest.mark.slow
def test_a_seed_gives_one_course_whatever_the_compiler():
    llvm, xla = (js.estimate(COURSE, RATES, method="wd", samples=500, compiler=own) for own in ("llvm", "xla"))
    assert all(abs(a.estimate - b.estimate) <= 0.05 * a.stderr + 1e-9 for a, b in zip(llvm.rows, xla.rows, strict=True))


def test_the_start_is_known_and_draws_no_warning():
    study = js.Study(lambda p: js.mm_infinity(p["lam"], p["mu"], 3), js.Time(1.0), {"n": js.Final("n", times=[0, 1])})
    result = js.estimate(study, RATES, samples=20_000)
    assert result.warnings == () and result["n"].value.estimate[0] == 3
    assert abs(result["n"].grad["lam"].estimate[0]) < 1e-9


@pytest.mark.slow
def test_compare_what_if_and_expectation():
    study = js.Study(immigration, js.Time(3.0), {name: COURSE.measures[name] for name in ("at", "mean")})
    table = js.compare(study, RATES, methods=["lr", "wd"], wrt="lam", samples=20_000)
    assert [(row.time, row.method) for row in table.rows[:4]] == [(0.5, "lr"), (0.5, "wd"), (0.55, "lr"), (0.55, "wd")]
    assert {row.extra["verdict"] for row in table.rows if row.wrt} == {"agrees"}
    for row in js.what_if(study, RATES, {"lam": [3.5, 4.5]}, samples=50_000).rows:
        exact = FORMULAS[row.measure](RATES | row.extra["at"])[list(TIMES).index(row.time)]
        assert abs(row.estimate - exact) < SIGMAS * row.stderr < 0.05 * exact
    function = js.expectation(study, method="lr", samples=50_000)
    slopes = jax.jacrev(lambda p: function(p, jax.random.key(0))["at"])(RATES)
    np.testing.assert_allclose(slopes["lam"], level(RATES, TIMES) / 4, rtol=0.05)


@pytest.mark.slow
def test_a_constraint_holds_at_each_time():
    measures = {"n": js.Final("n", times=[1.0, 2.0]), "rate": js.Derived(lambda m, p: p["lam"])}
    study = js.Study(lambda p: js.mm_infinity(p["lam"], 0.5), js.Time(2.0), measures)
    options = {"variables": {"lam": {"low": 0.5, "high": 20}}, "iterations": 300, "batch": 1024}
    best = js.optimize(study, {"lam": 8.0}, maximize="rate", subject_to=[{"measure": "n", "at_most": 5.0}], **options)
    assert best.solution["lam"] == pytest.approx(2.5 / (1 - math.exp(-1)), rel=0.02)
    assert [own["time"] for own in best.constraints] == [1.0, 2.0] and "n at time 2" in repr(best)
    with pytest.raises(js.InputError, match="has 2 times"):
        js.optimize(study, {"lam": 8.0}, maximize="n")


@pytest.mark.slow
def test_a_course_is_saved_and_resumed(tmp_path):
    study = walk(js.Steps(4), high=js.Quantile("y", 0.9, when="final", times=[2, 4]))
    js.estimate(study, WALK, samples=2000, checkpoint=tmp_path / "run")
    result = js.estimate(study, WALK, samples=8000, checkpoint=tmp_path / "run")
    result.save(tmp_path / "result.json")
    loaded = js.load_result(tmp_path / "result.json")
    np.testing.assert_array_equal(loaded["high"].grad["m"].low, result["high"].grad["m"].low)
    assert result.samples == 8000 and list(result.to_pandas()["time"][:2]) == [2, 4]
    assert "d high / d m at time 4" in result.covariance()


@pytest.mark.parametrize(
    ("horizon", "kind", "times", "words"),
    [
        (js.Time(3.0), js.Final, [2, 1], "later than"),
        (js.Time(3.0), js.Final, [], "1 to 1,000"),
        (js.Time(3.0), js.Final, 2.0, "a list"),
        (js.Time(3.0), js.Final, [1, math.nan], "finite"),
        (js.Time(3.0), js.Final, [1, 4], "from 0 to 3"),
        (js.Time(3.0, warmup=2.0), js.Final, [1, 3], "from 2 to 5"),
        (js.Time(3.0), js.Mean, [0, 3], "leave out 0"),
        (js.Steps(5), js.Final, [1.5], "whole numbers from 1 to 5"),
        (js.SteadyState(), js.Mean, [1], "steady state has no times"),
    ],
)
def test_times_that_are_refused(horizon, kind, times, words):
    with pytest.raises(js.InputError, match=words):
        js.Study(immigration, horizon, {"n": kind("n", times=times)})
