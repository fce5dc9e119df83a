"""`exact.chain` with times, spreads, random changes, events, rates that read the time, and stiff chains."""

import decimal
import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxsens as js
from jaxsens import exact
from jaxsens.exact import elimination

RATES = {"lam": 2.0, "mu": 0.7}
TIMES = np.array([1.0, 2.5, 4.0])


def numbers(result, measure):
    return [row.estimate for row in result.rows if row.measure == measure]


def assert_same(found, formula, params, order=1, rtol=1e-9):
    """The formula gives an array for a measure with times."""

    def flat(p):
        return {f"{name} {i}": x for name, own in formula(p).items() for i, x in enumerate(jnp.ravel(own))}

    wanted = exact.derivatives(flat, params, order=order)
    for name in found:
        table = np.transpose([numbers(wanted, key) for key in wanted if key.split()[0] == name])
        np.testing.assert_allclose(numbers(found, name), table.ravel(), rtol=rtol, atol=1e-11, err_msg=name)


def births(rate, size=1, death=0.0, start=0, **events):
    transitions = {"make": js.Transition(rate, {"n": size}), "lose": js.Transition(lambda x: death * x["n"], {"n": -1})}
    return js.CTMC({"n": start}, transitions, events)


def solve(model, horizon=None, params=RATES, measures=None, **options):
    study = js.Study(model, horizon or js.Time(4.0), measures or {"n": js.Final("n")})
    return exact.chain(study, params, **options)


@pytest.mark.slow
def test_times_spreads_and_derived_measures():
    def formula(p):
        def mean(t):
            return -p["lam"] / p["mu"] * jnp.expm1(-p["mu"] * t)

        edges = np.r_[0.5, TIMES]
        total = jnp.diff((p["lam"] * edges - mean(edges)) / p["mu"])
        spread = jnp.sqrt(mean(TIMES))
        found = {"n": mean(np.r_[0.5, TIMES]), "total": total, "mean": total / np.diff(edges), "sd": spread}
        return found | {"scaled": spread * p["mu"], "sum": total.sum(), "price": p["lam"] ** 2, "clock": TIMES}

    measures = {
        "n": js.Final("n", times=[0.5, *TIMES]),
        "total": js.Total("n", times=TIMES),
        "mean": js.Mean("n", times=TIMES),
        "sd": js.StdDev("n", when="final", times=TIMES),
        "scaled": js.Derived(lambda m, p: m["sd"] * p["mu"]),
        "sum": js.Derived(lambda m, p: m["total"].sum()),
        "price": js.Derived(lambda m, p: p["lam"] ** 2),
        "clock": js.Final("time", times=TIMES),
    }
    study = js.Study(lambda p: births(p["lam"], death=p["mu"]), js.Time(4.0, warmup=0.5), measures)
    result = exact.chain(study, RATES, order=2, truncate={"n": 40})
    assert_same(result, formula, RATES, order=2)
    assert list(result["scaled"].times) == list(TIMES) and result["sum"].times is None
    alone = exact.chain(study, RATES, measures="scaled", wrt=[], truncate={"n": 40})
    assert [row.estimate for row in alone.rows] == pytest.approx(result["scaled"].value.estimate)


def test_a_stopped_path_keeps_its_last_value():
    def formula(p):
        done = -jnp.expm1(-p["lam"] * np.r_[0, TIMES])
        return {"n": done, "clock": done / p["lam"], "waited": jnp.diff(done) / p["lam"], "hit": 1 / p["lam"]}

    measures = {"n": js.Final("n", times=[0, *TIMES]), "clock": js.Final("time", times=[0, *TIMES])}
    measures |= {"waited": js.Total(lambda x, p: 1 - x["n"], times=TIMES), "hit": js.Final("time")}
    result = solve(lambda p: births(p["lam"]), js.Until(lambda x, p: x["n"] == 1), measures=measures)
    assert_same(result, formula, RATES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "q", "moments"),
    [
        (js.Poisson, 8.0, lambda q: (q, q + q * q)),
        (js.Bernoulli, 1.0, lambda q: (q, q)),
        (lambda q: js.Categorical(jnp.array([0.5, q, 0.5 - q])), 0.2, lambda q: (1 - q, 2 - 3 * q)),
    ],
)
def test_bursts_in_steady_state(law, q, moments):
    def formula(p):
        mean, square = moments(p["q"])
        return {"n": 0.5 * mean / p["mu"], "variance": 0.25 * (mean + square) / p["mu"]}

    params, measures = {"mu": 0.7, "q": q}, {"n": js.Mean("n"), "variance": js.Variance("n")}
    options = {"order": 2, "truncate": {"n": 220 if q > 1 else 70}}
    result = solve(lambda p: births(0.5, law(p["q"]), p["mu"]), js.SteadyState(), params, measures, **options)
    assert_same(result, formula, params, order=2, rtol=1e-8)


@pytest.mark.slow
def test_bursts_of_no_size_have_derivatives():
    def model(p):
        return births(lambda x: x["n"] == 0, js.Poisson(p["q"]))

    def formula(p):  # to second order: the first burst that is not empty comes at this rate, with a mean of 1 + q / 2
        return {"n": -jnp.expm1(4 * jnp.expm1(-p["q"])) * (1 + p["q"] / 2)}

    assert_same(solve(model, params={"q": 0.0}, order=2), formula, {"q": 0.0}, order=2)


def test_changes_and_events_of_the_state():
    def model(p):  # it climbs through 0, 1 and 2, and is cleared from 3 by way of 10, or at any time by a crash
        transitions = {
            "up": js.Transition(p["lam"], {"n": 1}),
            "crash": js.Transition(p["mu"], {"n": lambda x: -x["n"]}),
        }
        events = {"clear": {"when": lambda x: x["n"] == 10, "set": {"n": 0}}}
        return js.CTMC({"n": 0}, transitions, events | {"full": {"when": lambda x: x["n"] == 3, "set": {"n": 10}}})

    def formula(p):
        r = p["lam"] / (p["lam"] + p["mu"])
        return {"n": (r + 2 * r * r) / (1 + r + r * r)}

    assert_same(solve(model, js.SteadyState(), measures={"n": js.Mean("n")}), formula, RATES)


@pytest.mark.slow
def test_doses_at_times_need_no_truncation():
    def model(p):
        doses = {"when": lambda x: x["time"] % 1.25 < 0.5, "set": {"n": lambda x: x["n"] + 3}}
        return births(0.0, death=p["mu"], start=2, doses=doses)

    def formula(p):
        since = TIMES[:, None] - [0, 1.25, 2.5, 3.75]
        return {"n": jnp.where(since >= 0, jnp.exp(-p["mu"] * since), 0) @ np.array([2, 3, 3, 3])}

    assert_same(solve(model, measures={"n": js.Final("n", times=TIMES)}), formula, RATES)


@pytest.mark.slow
def test_a_fading_rate_with_bursts():
    def formula(p):
        def kept(k):
            return p["lam"] * (jnp.exp(-p["fade"] * TIMES) - jnp.exp(-k * TIMES)) / (k - p["fade"])

        return {"n": 2 * kept(p["mu"]), "variance": 2 * kept(p["mu"]) + 4 * kept(2 * p["mu"])}

    def model(p):
        return births(lambda x: p["lam"] * jnp.exp(-p["fade"] * x["time"]), js.Poisson(2.0), p["mu"])

    params = RATES | {"fade": 0.2}
    measures = {"n": js.Final("n", times=TIMES), "variance": js.Variance("n", when="final", times=TIMES)}
    result = solve(model, None, params, measures, order=2, truncate={"n": 90})
    assert_same(result, formula, params, order=2)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda t: 1e6 * ((t > 1.2345) & (t < 1.234501)), 1.0),
        (lambda t: t / (1 + t) + 1e-3 * jnp.exp(-(((t - 1.7) / 1e-3) ** 2)), 4 - math.log(5) + 1e-6 * math.pi**0.5),
        (lambda t: 1e4 * (jnp.tanh(1e6 * (t - 2.1)) - jnp.tanh(1e6 * (t - 2.1001))), 2.0),
        (lambda t: jnp.interp(t, jnp.array([0, 3, 3.001, 3.002]), jnp.array([0, 0, 1e3, 0])), 1.0),
        (
            lambda t: jnp.array([0.0, 1, 0, 0.5])[t.astype(int)] + jnp.maximum(jnp.sin(5 * jnp.pi * t), 0),
            1.5 + 4 / math.pi,
        ),
    ],
)
def test_no_pulse_or_jump_in_a_rate_is_missed(shape, area):
    result = solve(lambda p: births(lambda x: p["lam"] * shape(x["time"]) * (x["n"] == 0)), params={"lam": 0.5})
    assert_same(result, lambda p: {"n": -jnp.expm1(-p["lam"] * area)}, {"lam": 0.5}, rtol=1e-8)


@pytest.mark.slow
def test_a_timed_rate_of_zero_has_a_derivative():
    result = solve(lambda p: births(lambda x: p["lam"] * x["time"] * (x["n"] == 0)), params={"lam": 0.0})
    assert numbers(result, "n") == pytest.approx([0, 8])


@pytest.mark.slow
def test_the_simulator_agrees():
    def model(p):
        transitions = {
            "arrive": js.Transition(lambda x: p["lam"] * (1 + jnp.sin(x["time"]) / 2), {"n": js.Bernoulli(p["mu"])}),
            "leave": js.Transition(lambda x: p["mu"] * (x["n"] > 0), {"n": lambda x: -jnp.minimum(x["n"], 2)}),
        }
        coach = {"when": lambda x: (x["time"] > 2.5) & (x["n"] < 3), "set": {"n": lambda x: x["n"] + 3}}
        return js.CTMC({"n": 0}, transitions, {"coach": coach})

    measures = {"n": js.Final("n", times=TIMES), "mean": js.Mean("n", times=TIMES)}
    measures |= {"sd": js.StdDev("n", times=TIMES), "clock": js.Final("time", times=TIMES)}
    study = js.Study(model, js.Until(lambda x, p: x["n"] >= 7, time=4.0), measures)
    found, wanted = js.estimate(study, RATES, method="lr", samples=40_000, seed=1), exact.chain(study, RATES)
    for row, reference in zip(found.rows, wanted.rows, strict=True):
        assert row.label == reference.label
        assert_close(row, reference.estimate, precision=0.05 / min(abs(reference.estimate) or 1, 1))


def schlogl(k, n):
    """The rates up and down, with wells near 100 and 800."""
    return 1000 * k + 13 * n * (n - 1) / 100, 44 * n + n * (n - 1) * (n - 2) / 10_000


def chasm(k, n):
    """Wells at 300 and 900, with a valley between them that is 900 orders of magnitude deep."""
    return k * (1 + 999 * (n // 300 % 2 == 0)), (n > 0) * (1 + 999 * ((n - 1) // 300 % 2 == 1))


@pytest.mark.parametrize(("rates", "k"), [(schlogl, 3.65), (chasm, 1.001)])
def test_a_bistable_chain_in_steady_state(rates, k):
    def model(p):
        up = js.Transition(lambda x: rates(p["k"], x["n"])[0] * (x["n"] < 1199), {"n": 1})
        return js.CTMC({"n": 0}, {"up": up, "down": js.Transition(lambda x: rates(p["k"], x["n"])[1], {"n": -1})})

    def product_formula(k):
        table = [rates(k, decimal.Decimal(n)) for n in range(1200)]
        ratios = (below[0] / above[1] for below, above in itertools.pairwise(table))
        weights = list(itertools.accumulate(ratios, lambda a, b: a * b, initial=1))
        return np.array([sum(n * x for n, x in enumerate(weights)), sum(weights[:400]), sum(weights[980:])]) / sum(
            weights
        )

    with decimal.localcontext(prec=80):
        h = decimal.Decimal("1e-20")
        below, at, above = (product_formula(decimal.Decimal(k) + i * h) for i in (-1, 0, 1))
        wanted = np.array([at, (above - below) / (2 * h), (above - 2 * at + below) / h**2], float)
    measures = {"n": js.Mean("n"), "low": js.Probability("n", at_most=399)}
    measures["top"] = js.Probability("n", at_least=980)
    result = solve(model, js.SteadyState(), {"k": k}, measures, order=2)
    np.testing.assert_allclose([numbers(result, name) for name in measures], wanted.T, rtol=1e-9)


def test_a_hitting_time_of_1e24():
    def formula(p):
        odds = p["mu"] / p["lam"]
        return {"time": (odds * (odds**81 - 1) / (odds - 1) - 81) / (p["mu"] - p["lam"])}

    params, horizon = {"lam": 1.0, "mu": 2.0}, js.Until(lambda x, p: x["n"] > 80)
    result = solve(lambda p: js.mm1(p["lam"], p["mu"]), horizon, params, {"time": js.Final("time")}, order=2)
    assert_same(result, formula, params, order=2)


def test_a_stiff_chain_in_two_variables(monkeypatch):
    def model(p):  # a gene that switches once in 1e14 lives of its product
        return js.CTMC(
            {"on": 0, "n": 0},
            {
                "on": js.Transition(lambda x: 1e-14 * p["lam"] * (1 - x["on"]), {"on": 1}),
                "off": js.Transition(lambda x: 1e-14 * p["mu"] * x["on"], {"on": -1}),
                "make": js.Transition(lambda x: 1 + 9 * x["on"], {"n": js.Empirical([1, 4, 1])}),
                "lose": js.Transition(lambda x: x["n"], {"n": -1}),
            },
        )

    options = {"measures": {"n": js.Mean("n")}, "order": 2, "truncate": {"n": 130}}
    result = solve(model, js.SteadyState(), **options)
    assert_same(result, lambda p: {"n": 2 + 18 * p["lam"] / (p["lam"] + p["mu"])}, RATES, order=2)
    monkeypatch.setattr(elimination, "MAX_WORK", 100)
    with pytest.raises(js.InputError, match=r"rounding would spoil.*too many to eliminate.*the limit is \d"):
        solve(model, js.SteadyState(), **options)


def once(when, value=5):
    return lambda p: births(0.0, go={"when": lambda x: when(x, p), "set": {"n": value}})


def first(rate, size=1):
    return lambda p: births(lambda x: rate(x, p) * (x["n"] == 0), size)


PLAIN = first(lambda x, p: p["lam"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(lambda p: births(1.0, js.Exponential(1.0))), "'make' draws a change from Exponential"),
        (lambda: solve(lambda p: births(1.0, js.Poisson(3.0)), truncate={"n": 30}), "cuts off too much"),
        (lambda: solve(lambda p: births(1.0, lambda x: js.Bernoulli(0.7 + x["n"]))), "invalid law.*n = 1"),
        (lambda: solve(lambda p: births(1.0, js.Deterministic(p["mu"]))), "derivative in 'mu'"),
        (lambda: solve(lambda p: births(1.0, jnp.ones(2))), "one number"),
        (lambda: solve(lambda p: births(1.0, lambda x: x["time"])), "'make' makes a change that reads the time"),
        (lambda: solve(once(lambda x, p: x["time"] > x["n"])), "'go' compares the time with the state"),
        (lambda: solve(once(lambda x, p: x["time"] > p["mu"])), "derivative in 'mu'"),
        (lambda: solve(once(lambda x, p: x["time"] > 1), truncate={"n": 3}), "cuts off too much"),
        (lambda: solve(once(lambda x, p: x["time"] > 1), js.Until(lambda x, p: x["n"] > 0)), "time limit"),
        (lambda: solve(first(lambda x, p: x["time"] > p["mu"])), "derivative in 'mu'"),
        (lambda: solve(first(lambda x, p: abs(x["time"] - p["mu"])), order=2), "at order 2"),
        (lambda: solve(first(lambda x, p: 3 - x["time"])), "'make' has a negative.*at time"),
        (lambda: solve(PLAIN, measures={"v": js.Variance("time", when="final")}), "read 'time'"),
        (lambda: solve(PLAIN, measures={"d": js.Derived(lambda m, p: jnp.floor(p["mu"]))}), "derivative in 'mu'"),
        (lambda: solve(PLAIN, measures={"d": js.Derived(lambda m, p: abs(p["lam"] - 2))}), "corner"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(js.JaxsensError, match=words):
        call()
