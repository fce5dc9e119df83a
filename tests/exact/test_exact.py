"""The exact answers, against closed forms, dense linear algebra and each other."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsens as js
from jaxsens import exact

RATES = {"lam": 1.0, "mu": 2.0}


def numbers(result, measure):
    return [row.estimate for row in result.rows if row.measure == measure]


def study(horizon, model=lambda p: js.mm1(p["lam"], p["mu"]), **measures):
    return js.Study(model, horizon, measures or {"n": js.Mean("n")})


def walk(up, down, start=0):
    return js.CTMC({"n": start}, {"up": js.Transition(up, {"n": 1}), "down": js.Transition(down, {"n": -1})})


def assert_same(found, formula, params, order=2):
    wanted = exact.derivatives(formula, params, order=order)
    for name in found:
        np.testing.assert_allclose(numbers(found, name), numbers(wanted, name), rtol=1e-8, atol=1e-11, err_msg=name)


def test_transient_mm1():
    question = study(js.Time(3.0), end=js.Final("n"), mean=js.Mean("n"))
    result = exact.chain(question, RATES, order=2, truncate={"n": 60})
    assert numbers(result, "end")[:4] == pytest.approx([0.7944453, 1.13576, -0.4532942, 0.73817], rel=1e-5)
    assert numbers(result, "mean")[:3] == pytest.approx([0.5568313, 0.7030167, -0.2327014], rel=1e-6)
    assert [row.wrt for row in result.rows[:6]] == [None, "lam", "mu", "lam,lam", "lam,mu", "mu,mu"]
    assert all((row.method, row.stderr, row.low) == ("exact", 0, row.high) for row in result.rows)
    assert result["end"].grad["mu"].estimate == numbers(result, "end")[2]
    assert "mass at the cut" in result.notes[-1]
    assert not result.warnings
    assert not jax.config.jax_enable_x64


def test_dimerisation():
    def model(p):
        bind = js.Transition(lambda x: p["k"][0] * x["single"] * (x["single"] - 1) / 2, {"single": -2, "paired": 1})
        part = js.Transition(lambda x: p["k"][1] * x["paired"], {"single": 2, "paired": -1})
        return js.CTMC({"single": 100, "paired": 0}, {"bind": bind, "part": part})

    question = study(js.Time(50.0), model, single=js.Final("single"))
    result = exact.chain(question, {"k": [0.001, 0.01]})
    assert numbers(result, "single") == pytest.approx([28.5423, -13994.32, 927.0268], rel=1e-6)
    assert exact.chain(question, {"k": [0.001, 0.01]}, wrt="k[1]").rows[1].estimate == pytest.approx(927.0268)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.7, 0.0])
def test_warm_up_and_direct_dependence(lam):
    def formula(p):
        lam, mu = p["lam"], p["mu"]
        end = -lam / mu * jnp.expm1(-3 * mu)
        total = lam / mu * (2 - (jnp.exp(-mu) - jnp.exp(-3 * mu)) / mu)
        return {"end": end, "total": total, "cost": total / 2 * mu**2 + lam, "empty": jnp.exp(-end), "time": 3.0}

    question = study(
        js.Time(2.0, warmup=1.0),
        lambda p: js.mm_infinity(p["lam"], p["mu"]),
        end=js.Final("n"),
        total=js.Total("n"),
        cost=js.Mean(lambda x, p: x["n"] * p["mu"] ** 2 + p["lam"]),
        empty=js.Probability("n", at_most=0, when="final"),
        time=js.Final("time"),
    )
    params = {"lam": lam, "mu": 0.8}
    assert_same(exact.chain(question, params, order=2, truncate={"n": 40}), formula, params)


def test_steady_state_far_from_the_start():
    question = study(js.SteadyState(), lambda p: js.mm_infinity(p["lam"], p["mu"]))
    params = {"lam": 2000.0, "mu": 2.0}
    result = exact.chain(question, params, order=2, truncate={"n": 1400})
    assert_same(result, lambda p: {"n": p["lam"] / p["mu"]}, params)


@pytest.mark.slow
def test_hitting_time_and_place():
    def formula(p):  # the gambler's ruin, from 2 with a goal of 5
        odds = p["mu"] / p["lam"]
        wins = (1 - odds**2) / (1 - odds**5)
        return {"wins": wins, "time": (5 * wins - 2) / (p["lam"] - p["mu"]), "mean": p["mu"]}

    measures = {"wins": js.Probability("n", at_least=5, when="final"), "time": js.Final("time")}
    horizon, model = js.Until(lambda x, p: (x["n"] == 0) | (x["n"] == 5)), lambda p: walk(p["lam"], p["mu"], 2)
    question = study(horizon, model, **measures, mean=js.Mean(lambda x, p: p["mu"]))
    assert_same(exact.chain(question, RATES, order=2), formula, RATES)

    inner = np.diag([-3.0] * 4) + np.diag([1.0] * 3, 1) + np.diag([2.0] * 3, -1)
    times = np.linalg.solve(inner, expm(0.7 * inner) - np.eye(4))[1]
    limited = exact.chain(study(js.Until(horizon.condition, time=0.7), model, **measures), RATES, wrt=[])
    assert [row.estimate for row in limited.rows] == pytest.approx([times[-1], times.sum()], rel=1e-10)


@pytest.mark.slow
def test_erlang_a_agrees_with_its_chain():
    def model(p):
        def down(x):
            return p["mu"] * jnp.minimum(x["n"], 10) + p["theta"] * jnp.maximum(x["n"] - 10, 0)

        return walk(p["lam"], down)

    params = {"lam": 12.0, "mu": 1.0, "theta": 0.5}
    question = study(js.SteadyState(), model, number=js.Mean("n"), delayed=js.Probability("n", at_least=10))
    result = exact.chain(question, params, truncate={"n": 120})
    assert_same(result, lambda p: exact.erlang_a(p["lam"], p["mu"], p["theta"], 10), params, order=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "params", "measure", "wanted"),
    [
        (lambda p: exact.mm1(*p), (0.5, 1.0), "sojourn", [2, 4, -4]),
        (lambda p: exact.mm1(*p, 1.0, capacity=4), (1.0,), "blocked", [0.2, 0.4]),
        (lambda p: exact.mmc(*p, 3), (0.2, 0.1), "wait", [4.444444, 91.35802, -227.1605]),
        (lambda p: exact.mg1(p[0], 0.5 + p[1], 0.5 + 4 * p[1]), (0.5, 0.5), "sojourn", [2.25, 5, 4.25]),
        (
            lambda p: exact.erlang_a(*p, 10, capacity=20),
            (9.0, 1.0, 0.5),
            "abandoned",
            [0.06428574, 0.02933752, -0.2952804, 0.06248546],
        ),
    ],
)
def test_queue_formulas(formula, params, measure, wanted):
    assert numbers(exact.derivatives(formula, params), measure) == pytest.approx(wanted, rel=1e-6)


def test_formulas_are_float64_and_do_not_overflow():
    assert exact.mm1(0.999999, 1.0)["number"] == pytest.approx(999_999, rel=1e-8)
    loss = 1.0
    for servers in range(1, 5001):
        loss = 4900 * loss / (servers + 4900 * loss)
    assert exact.mmc(4900, 1, 5000, capacity=5000)["blocked"] == pytest.approx(loss, rel=1e-10)


def test_a_traced_unstable_queue_gives_nan():
    slope = jax.jit(jax.grad(lambda lam: exact.mm1(lam, 1.0)["sojourn"]))
    assert slope(0.5) == pytest.approx(4, rel=1e-5)
    assert np.isnan(slope(1.5))


def steady(model=lambda p: js.mm1k(p["lam"], p["mu"], 3), **options):
    return exact.chain(study(js.SteadyState(), model), RATES, **options)


def endless(horizon, rates=RATES, **options):
    return exact.chain(study(horizon), rates, **options)


def test_a_cut_that_may_show_is_warned_of():
    assert "Truncation" in endless(js.SteadyState(), truncate={"n": 38}).warnings[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: endless(js.Time(1.0), max_states=500), r"over 500 states.*truncate=\{'n'"),
        (lambda: endless(js.Time(9.0), truncate={"n": 8}), "cuts off too much"),
        (lambda: endless(js.Time(1.0), {"lam": 0.0, "mu": 1.0}, truncate={"n": 0}), "cuts off too much"),
        (lambda: endless(js.SteadyState(), {"lam": 3.0, "mu": 2.0}, truncate={"n": 99}), "unstable"),
        (
            lambda: endless(js.Time(1e12), truncate={"n": 9}),
            r"too many.*limit of 1e\+10 multiplications allows 1.9\de\+06",
        ),
        (lambda: endless(js.Until(lambda x, p: x["n"] < 0), truncate={"n": 9}), "never meet"),
        (lambda: endless(js.Until(lambda x, p: x["n"] == 0)), "no time to average"),
        (lambda: endless(js.Steps(5)), "continuous time"),
        (lambda: steady(truncate={"m": 9}), "unknown state variable"),
        (lambda: steady(truncate={"n": -1}), "includes the initial 0"),
        (lambda: steady(order=3), "order"),
        (lambda: steady(wrt="lamda"), "Did you mean"),
        (lambda: steady(lambda p: walk(lambda x: 2.5 - x["n"], 0.0)), "'up' has a negative.*n = 3"),
        (lambda: steady(lambda p: walk(lambda x: x["n"] == 0, lambda x: x["n"] == 0)), "trapped in 2 ways"),
        (lambda: steady(lambda p: walk(lambda x: 2 * x["n"], lambda x: x["n"], 1), truncate={"n": 9}), "escaping"),
        (lambda: steady(lambda p: walk(lambda x: x["n"] < p["mu"], lambda x: x["n"])), "derivative in 'mu'"),
        (lambda: steady(lambda p: walk(0.0, lambda x: x["n"], p["mu"])), "derivative in 'mu'"),
        (lambda: steady(lambda p: js.mm1k(jnp.minimum(p["lam"], 1), p["mu"], 3)), "corner"),
        (lambda: steady(lambda p: js.Queue(js.Exponential(1), js.Exponential(2))), "needs a CTMC"),
        (lambda: exact.chain(study(js.SteadyState(), q=js.Quantile("n", level=0.5)), RATES), "quantiles"),
        (lambda: exact.mmc(3, 1, 3), "unstable"),
        (lambda: exact.derivatives(lambda p: exact.mg1(p, 1, 2), 1.5), "unstable"),
        (lambda: exact.derivatives(lambda p: p, 1.5), "dict"),
        (lambda: exact.mg1(0.5, 1, 0.5), "not the variance"),
        (lambda: exact.mm1(np.nan, 1), "arrival_rate must be positive"),
        (lambda: exact.mmc(1, 1, 3, capacity=2), "capacity"),
        (lambda: exact.erlang_a(20, 1, 1e-6, 10), "can grow past"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(js.JaxsensError, match=words):
        call()


@pytest.mark.slow
def test_the_manual_gives_the_numbers_that_it_prints():
    page, names = (Path(__file__).parents[2] / "docs/how-to/exact.md").read_text(encoding="utf-8"), {}
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.S))
    exec(code, names)
    claims = re.findall(r"^(.*)  # ([\d.]+)$", code, re.M)
    assert len(claims) >= 5
    for expression, number in claims:
        assert eval(expression, names) == pytest.approx(float(number), abs=1e-6)
