"""Comparisons that nobody declared, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_close, assert_measure, methods_of, recursion

import jaxsens as js

NORMAL = stats.norm


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def of_draw(function, law=None):
    """The mean of function(X, a), for a standard normal X."""
    return recursion(lambda p: {"x": law or js.Normal(0.0, 1.0)}, lambda p, state, d: (state, function(d["x"], p["a"])))


def by_quadrature(function, a):
    """A midpoint rule so fine that a jump does not matter, and a difference wide enough to span many of its points."""
    x = (np.arange(4_000_000) + 0.5) / 4e6 * 14 - 7
    with jax.enable_x64():
        mean = jax.jit(lambda a: jnp.vectorize(function)(x, a) @ NORMAL.pdf(x) * 14 / 4e6)
        return float(slope(mean, a, 0.01))


KNOTS, PRICES = np.array([-1.0, 0.0, 0.4, 1.5]), np.array([3.0, 1.0, 4.0, -2.0, 5.0])
SOLVED = {
    "where": lambda x, a: jnp.where(x > a, x + 2, -x),
    "cond": lambda x, a: jax.lax.cond(x > a, lambda: x + 2 + 3.0 * (x > 2 * a), lambda: -x),
    "switch": lambda x, a: jax.lax.switch(jnp.int32(x + a + 1), [lambda: x, lambda: 2.0 + 0 * x, lambda: 5 - x]),
    "sign": lambda x, a: jnp.sign(x - a) * (1 + x),
    "floor": lambda x, a: jnp.floor(2 * x * a + a) ** 2,
    "ceil of a price": lambda x, a: jnp.ceil(a * jnp.exp(x / 2)),
    "round": lambda x, a: jnp.round(x / 3 + a),
    "mod": lambda x, a: (x / 4 + a) % 1.0,
    "argmin": lambda x, a: jnp.asarray(PRICES)[jnp.argmin(abs(x - a * KNOTS))],
    "argmax": lambda x, a: jnp.asarray(PRICES)[jnp.argmax(jnp.array([x, a, -2 * x]))],
    "argsort": lambda x, a: jnp.argsort(jnp.array([x, a, -2 * x])) @ jnp.array([1.0, 3.0, 9.0]),
    "searchsorted": lambda x, a: jnp.asarray(PRICES)[jnp.searchsorted(KNOTS, x + a)],
    "digitize": lambda x, a: 1.0 * jnp.digitize(x, a * KNOTS) ** 2,
    "two-sided": lambda x, a: 1.0 * (abs(x) > a),
    "three spellings": lambda x, a: jnp.where(x > a, 1.0, 0.0) * jnp.where(x <= a, 2.0, 5.0) * (1 + (x * x > a * a)),
    "flat on one side": lambda x, a: 1.0 * (jnp.maximum(x - a, 0) > 0),
    "in a short scan": lambda x, a: jax.lax.fori_loop(0, 3, lambda i, y: jnp.where(y > a, y - 2, y + 1), x),
    "in single precision": lambda x, a: 1.0 * (jnp.float32(x) * 3 > jnp.float32(a)),
    "a ratio": lambda x, a: 1.0 * (a / jnp.exp(x) ** 1.5 > 2),
}
WINDOWED = {
    "a cubic": lambda x, a: jnp.where(x**3 + x > a, x + 2, -x),
    "three spellings of it": lambda x, a: (
        (x**3 + x > a) * jnp.where(a >= x**3 + x, 2.0, 5.0) * (1 + (jnp.exp(x**3 + x) > jnp.exp(a)))
    ),
    "flat on one side of it": lambda x, a: 1.0 * (jnp.maximum(x**3 + x - a, 0) > 0),
    "floor of it": lambda x, a: jnp.floor(jnp.sin(x) + x + a),
    "argmin with it": lambda x, a: jnp.asarray(PRICES)[jnp.argmin(jnp.array([x**3 + x, -a, -2 * x]))],
}


@pytest.mark.parametrize("name", SOLVED | WINDOWED)
@pytest.mark.slow
def test_each_kind_of_comparison(name):
    function = (SOLVED | WINDOWED)[name]
    options = {"samples": 100_000} if name in SOLVED else {"samples": 3_000_000, "method": "spa"}
    result = js.estimate(of_draw(function), {"a": 0.7}, **options)
    row, exact = result.rows[1], by_quadrature(function, 0.7)
    assert row.method == ("spa" if name in SOLVED else "spa+kernel") and not result.warnings
    assert any("window" in note for note in result.notes) == (name in WINDOWED)
    assert row.stderr < 0.03 * abs(exact) and abs(row.estimate - exact) < 4.5 * row.stderr + 1e-3 * abs(exact)


def test_branches_that_meet_add_nothing():
    """The pathwise derivative is -1 on every path, and the boundary lies among them."""
    row = js.estimate(
        of_draw(lambda x, a: jnp.where(x > a, x - a, 2 * x - 2 * a) - jnp.minimum(x - a, 0)), {"a": 0.7}, samples=2000
    ).rows[1]
    assert row.method == "spa" and row.estimate == pytest.approx(-1, abs=1e-9)


def watched(test):
    """One normal is drawn. It is tested at once, and again in each of three later steps; all must pass."""

    def step(p, state, d):
        x, passes, first = state
        x = jnp.where(first, d["x"], x)
        passes &= test(x, p["a"]) & (first | test(state[0], p["a"]))
        return (x, passes, False), 1.0 * passes

    return recursion(lambda p: {"x": js.Normal(0.0, 1.0)}, step, (0.0, True, True), js.Steps(4), y=js.Final("y"))


@pytest.mark.slow
@pytest.mark.parametrize("test", [lambda x, a: x < a, lambda x, a: jnp.maximum(x - a, 0) <= 0])
def test_a_boundary_that_is_tested_in_every_step(test):
    assert_close(js.estimate(watched(test), {"a": 0.7}, method="spa", samples=2_000_000).rows[1], NORMAL.pdf(0.7))


@pytest.mark.slow
def test_a_boundary_that_is_tested_again_in_the_next_step():
    def step(p, state, d):
        before, flag = state
        return (d["x"], d["x"] > p["a"]), jnp.where(before <= p["a"], 0.0, 2.0) * flag

    study = recursion(lambda p: {"x": js.Normal(0.0, 1.0)}, step, (0.0, False), js.Steps(3), y=js.Total("y"))
    result = js.estimate(study, {"a": 0.7}, samples=50_000)
    assert result.rows[1].method == "spa"
    assert_close(result.rows[1], -4 * NORMAL.pdf(0.7))


@pytest.mark.slow
def test_a_running_maximum():
    def step(p, highest, d):
        highest = jnp.maximum(highest, d["x"])
        return highest, 1.0 * (highest < p["a"])

    def flagged(p, state, d):
        highest, _ = step(p, state[0], d)
        return (highest, alive := state[1] & (highest < p["a"])), 1.0 * alive

    study = recursion(lambda p: {"x": js.Normal(0.0, 1.0)}, flagged, (-9.0, True), js.Steps(5), y=js.Final("y"))
    assert_close(
        js.estimate(study, {"a": 1.0}, method="spa", samples=1_000_000).rows[1], 5 * NORMAL.cdf(1) ** 4 * NORMAL.pdf(1)
    )


@pytest.mark.slow
def test_age_replacement():
    """A unit is replaced at failure, for 5, or at the age `limit`, for 1."""

    class Replacement(js.Model):
        p: dict

        def init(self):
            return ()

        def draws(self, state):
            return {"life": js.Weibull(2.0, self.p["scale"])}

        def step(self, state, draws):
            fails = draws["life"] < self.p["limit"]
            return js.Step(
                state, {"cost": js.Count(jnp.where(fails, 5.0, 1.0))}, jnp.where(fails, draws["life"], self.p["limit"])
            )

    def cost(limit, scale):
        def survival(t):
            return np.exp(-((t / scale) ** 2))

        return (5 - 4 * survival(limit)) / integrate.quad(survival, 0, limit)[0]

    study = js.Study(Replacement, js.SteadyState(), {"cost": js.Mean("cost")})
    result = js.estimate(study, {"limit": 1.0, "scale": 1.0}, samples=400_000)
    assert_measure(
        result["cost"], cost(1, 1), limit=slope(lambda x: cost(x, 1), 1), scale=slope(lambda x: cost(1, x), 1)
    )


@pytest.mark.slow
def test_two_draws_and_a_threshold_and_a_coin():
    def draws(p):
        return {
            "x": js.Threshold(js.Normal(0.0, 1.0), p["a"]),
            "coin": js.Bernoulli(p["a"]),
            "z": js.Exponential(p["a"]),
        }

    def step(p, state, d):
        return state, d["x"].above * (d["x"].value > p["a"]) * d["coin"] * (d["z"] < 2 * p["a"])

    result = js.estimate(recursion(draws, step), {"a": 0.4}, samples=300_000)
    assert result.rows[1].method == "spa"
    assert_close(result.rows[1], slope(lambda a: NORMAL.sf(a) * a * -np.expm1(-2 * a * a), 0.4))


@pytest.mark.slow
def test_a_vector_of_draws():
    def step(p, state, d):
        return state, jnp.array([1.0, 4.0])[jnp.argmax(d["x"] + jnp.array([0, p["a"]]))]

    study = recursion(lambda p: {"x": js.Exponential(np.ones(2))}, step)
    assert_close(js.estimate(study, {"a": 0.5}, method="spa", samples=2_000_000).rows[1], 1.5 * np.exp(-0.5))


@pytest.mark.slow
def test_a_quantile_behind_a_jump():
    """Beyond 1, the quantity exceeds q with chance exp(-q) (P(x ≤ a) + e P(x > a))."""
    study = recursion(
        lambda p: {"x": js.Normal(0.0, 1.0), "z": js.Exponential(1.0)},
        lambda p, state, d: (state, d["z"] + (d["x"] > p["a"])),
        q=js.Quantile("y", 0.9),
    )
    exact = slope(lambda a: np.log(10 * (NORMAL.cdf(a) + np.e * NORMAL.sf(a))), 0.7)
    assert_close(js.estimate(study, {"a": 0.7}, samples=1_000_000).rows[1], exact, 0.04)


# Built-in models.


@pytest.mark.slow
def test_a_fixed_headway():
    def platform(p):
        return js.Platform(js.Deterministic(p["headway"]), js.Exponential(0.6), js.Deterministic(2.0))

    study = js.Study(platform, js.Steps(5), {"wait": js.Total("wait"), "boarded": js.Total("boarded")})
    result = js.estimate(study, {"headway": 3.0}, method="spa", samples=1_000_000)
    assert_measure(result["wait"], 5 * 1.2 * 4.5, 0.04, headway=5 * 1.2 * 3)
    assert_measure(result["boarded"], 18, 0.04, headway=6)


def abandonment(patience, load=0.8):
    """Of M/M/1 with a constant patience and a service rate of 1 (Barrer, 1957)."""
    tail = load * np.exp(-(1 - load) * patience)
    return (1 - load) * tail / (1 - load * tail)


@pytest.mark.slow
def test_a_constant_patience_in_a_queue():
    def queue(p):
        return js.Queue(js.Exponential(0.8), js.Exponential(1.0), patience=js.Deterministic(p["patience"]))

    study = js.Study(queue, js.SteadyState(), {"abandoned": js.Mean("abandoned")})
    result = js.estimate(study, {"patience": 1.5}, samples=200_000)
    assert result.rows[1].method == "spa"
    assert_measure(result["abandoned"], abandonment(1.5), patience=slope(abandonment, 1.5))


@pytest.mark.slow
def test_a_constant_patience_in_a_network():
    def network(p):
        return js.Network(
            {
                "desk": js.Station(
                    js.Exponential(1.0), interarrival=js.Exponential(0.8), patience=js.Deterministic(p["patience"])
                )
            }
        )

    study = js.Study(network, js.SteadyState(), {"abandoned": js.Mean("desk.abandoned")})
    result = js.estimate(study, {"patience": 1.5}, method="spa", samples=500_000)
    assert_measure(result["abandoned"], abandonment(1.5), 0.05, patience=slope(abandonment, 1.5))


def erlang_loss(load):
    return load**2 / 2 / (1 + load + load**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("service", "params"),
    [
        (lambda p: js.Uniform(p["low"], p["high"]), {"low": 0.5, "high": 2.5}),
        (lambda p: js.Deterministic(p["delay"]), {"delay": 1.5}),
    ],
)
def test_the_service_time_in_a_network_with_loss(service, params):
    """Erlang's loss formula depends on the mean service time alone."""

    def network(p):
        return js.Network({"desk": js.Station(service(p), servers=2, capacity=2, interarrival=js.Exponential(1.0))})

    result = js.estimate(
        js.Study(network, js.SteadyState(), {"loss": js.Mean("loss")}), params, method="spa", samples=500_000
    )
    assert set(methods_of(result).values()) == {"spa+kernel"}
    assert_measure(
        result["loss"], erlang_loss(1.5), 0.05, **dict.fromkeys(params, slope(erlang_loss, 1.5) / len(params))
    )


@pytest.mark.slow
def test_the_state_of_a_network_at_a_time():
    """With a constant delay and no waiting, those present came in the last `delay`. The path then goes on for them."""

    def network(p):
        return js.Network(
            {"desk": js.Station(js.Deterministic(p["delay"]), servers=4, capacity=4, interarrival=js.Exponential(0.2))}
        )

    study = js.Study(network, js.Time(5.0), {"number": js.Final("number"), "sojourn": js.Mean("sojourn")})
    result = js.estimate(study, {"delay": 1.0}, method="spa", samples=500_000)
    assert_close(result.rows[1], 0.2, 0.04)


@pytest.mark.slow
def test_a_later_test_that_only_one_side_makes():
    def step(p, state, d):
        x, first = state
        again = jnp.where(first, 0.0, 1.0 * (x > p["a"]))
        return (jnp.where(d["x"] > p["a"], d["x"], -5.0)[0], False), again

    study = recursion(lambda p: {"x": js.Normal(np.zeros(1), 1.0)}, step, (0.0, True), js.Steps(2), y=js.Total("y"))
    assert_close(js.estimate(study, {"a": 0.7}, method="spa", samples=1_000_000).rows[1], -NORMAL.pdf(0.7))


class Arrivals(js.Model):
    """A Poisson process. Its draw is a vector, so the end of the horizon needs a window."""

    gap: float

    def init(self):
        return ()

    def draws(self, state):
        return {"x": js.Exponential(np.ones(1))}

    def step(self, state, draws):
        return js.Step(state, {"y": js.Count(1.0)}, self.gap * draws["x"][0])


@pytest.mark.slow
def test_a_boundary_that_ends_a_long_path():
    """Only one step in a thousand lies beyond it, which must not pass for a gap with one side."""
    study = js.Study(lambda p: Arrivals(**p), js.Time(1000.0), {"y": js.Mean("y")})
    row = js.estimate(study, {"gap": 1.0}, method="spa", samples=20_000, audit=False).rows[1]
    assert row.method == "spa+kernel"
    assert_close(row, -1.0, 0.04)


class IdleTimer(js.Model):
    """The count of a Poisson process, beside a timer that does nothing."""

    period: float

    def init(self):
        return self.period, 0.0, 0.0, True

    def draws(self, state):
        return {"x": js.When(state[3], js.Exponential(1.0))}

    def step(self, state, draws):
        timer, arrival, count, is_due = state
        arrival = jnp.where(is_due, draws["x"], arrival)
        rings = timer < arrival
        time = jnp.where(rings, timer, arrival)
        timer = jnp.where(rings, self.period, timer - time)
        return js.Step((timer, arrival - time, count + ~rings, ~rings), {"y": js.Held(count)}, time)


@pytest.mark.slow
def test_clocks_that_commute_add_nothing():
    """If a phantom's step of negative duration were dropped, this would be 0.16."""
    study = js.Study(lambda p: IdleTimer(**p), js.Time(20.0, warmup=5.0), {"y": js.Mean("y")})
    result = js.estimate(study, {"period": 0.73}, method=js.SPA(bandwidth=0.1), samples=20_000, audit=False)
    assert_close(result.rows[1], 0.0, 1e-3)


# Second derivatives.


def call(spot, vol):
    d = (np.log(spot / 105) + vol**2 / 2) / vol
    return spot * NORMAL.cdf(d) - 105 * NORMAL.cdf(d - vol)


PAYOFFS = {
    "max": lambda price: jnp.maximum(price - 105, 0),
    "where": lambda price: jnp.where(price > 105, price - 105, 0.0),
    "relu": lambda price: jax.nn.relu(price - 105),
}


def option(payoff, steps):
    def step(p, price, d):
        price *= jnp.exp(p["vol"] * d["z"] / steps**0.5 - p["vol"] ** 2 / 2 / steps)
        return price, payoff(price)

    return recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, step, lambda p: p["spot"], js.Steps(steps), y=js.Final("y"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "steps", "method"),
    [("max", 1, "auto"), ("where", 3, "auto"), ("relu", 3, "auto"), ("max", 3, js.SPA(bandwidth=0.5))],
)
def test_every_second_derivative_of_a_call(payoff, steps, method):
    result = js.estimate(
        option(PAYOFFS[payoff], steps), {"spot": 90.0, "vol": 0.2}, order=2, method=method, samples=1_000_000
    )
    rows = {row.wrt: row for row in result.rows}
    assert not result.warnings
    assert_close(rows["spot"], slope(lambda s: call(s, 0.2), 90))
    assert_close(rows["spot,spot"], slope(lambda s: slope(lambda t: call(t, 0.2), s, 0.01), 90, 0.01))
    assert_close(rows["spot,vol"], slope(lambda s: slope(lambda v: call(s, v), 0.2), 90, 0.01))
    assert_close(rows["vol,vol"], slope(lambda v: slope(lambda w: call(90, w), v), 0.2), 0.05)


@pytest.mark.slow
def test_the_curvature_of_a_wait_in_a_constant_service_time():
    """M/D/1 waits d² / (2 (1 - d)) at an arrival rate of 1."""
    study = js.Study(
        lambda p: js.Queue(js.Exponential(1.0), js.Deterministic(p["d"])), js.SteadyState(), {"wait": js.Mean("wait")}
    )
    assert_close(js.estimate(study, {"d": 0.5}, order=2, samples=400_000).rows[2], 8.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "params", "words"),
    [
        (option(lambda price: 1.0 * (price > 105), 1), {"spot": 90.0, "vol": 0.2}, "only a kink"),
        (
            recursion(lambda p: {"x": js.Gamma(p["k"], 1.0)}, lambda p, s, d: (s, abs(d["x"] - p["k"]))),
            {"k": 2.0},
            "not known",
        ),
    ],
)
def test_second_derivatives_that_are_refused(study, params, words):
    with pytest.raises(js.MethodError, match=words):
        js.estimate(study, params, order=2, method="spa", samples=5000)


# Where there is no term.


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", js.SPA(bandwidth=0.01)])
def test_an_atom_on_the_boundary_is_refused(method):
    study = of_draw(lambda x, a: jnp.where(jnp.clip(x, -1, 0.7) >= a, x, -1.0))
    with pytest.raises(js.MethodError, match="has an atom"):
        js.estimate(study, {"a": 0.7}, method=method, samples=20_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spa", js.SPA(bandwidth=0.01)])
def test_two_boundaries_that_coincide_are_refused(method):
    study = recursion(
        lambda p: {"x": js.Normal(0.0, 1.0)}, lambda p, s, d: (s, (d["x"] > p["a"]) + 2.0 * (d["x"] > p["b"]))
    )
    with pytest.raises(js.MethodError, match="coincide"):
        js.estimate(study, {"a": 0.7, "b": 0.7}, method=method, samples=20_000)


@pytest.mark.slow
def test_a_draw_that_is_multiplied_by_zero_is_not_trusted():
    def step(p, state, d):
        return state, 1.0 * (d["x"] + p["scale"] * d["z"] > p["a"])

    study, params = recursion(lambda p: dict.fromkeys("xz", js.Normal(0.0, 1.0)), step), {"a": 0.7, "scale": 0.0}
    with pytest.raises(js.MethodError, match="multiplied by zero"):
        js.estimate(study, params, wrt="a", method="spa", samples=1000)
    assert_close(js.estimate(study, params, wrt="a", samples=500_000).rows[1], -NORMAL.pdf(0.7))
    assert_close(
        js.estimate(study, params, wrt="a", method=js.SPA(bandwidth=0.02), samples=500_000).rows[1], -NORMAL.pdf(0.7)
    )


@pytest.mark.parametrize(
    "study",
    [
        of_draw(lambda x, a: 1.0 * (x > a), js.Poisson(2.0)),
        of_draw(lambda x, a: jax.lax.while_loop(lambda y: y < a, lambda y: y + 1, x)),
        of_draw(lambda x, a: 1.0 * (jax.lax.stop_gradient(x) > a)),
    ],
)
def test_a_gap_with_no_known_density_is_refused_by_its_line(study):
    with pytest.raises(js.MethodError, match=r"test_boundaries\.py, line"):
        js.estimate(study, {"a": 0.7}, method="spa", samples=1000)


# The other verbs.


@pytest.mark.parametrize("name", ["where", "a cubic"])
@pytest.mark.slow
def test_in_expectation(name):
    function = (SOLVED | WINDOWED)[name]
    mean = js.expectation(of_draw(function), samples=50_000)
    slopes = jax.vmap(jax.grad(lambda a, key: mean({"a": a}, key)["y"]), (None, 0))(
        0.7, jax.random.split(jax.random.key(0), 16)
    )
    stderr = np.std(slopes, ddof=1) / 4
    assert stderr < 0.02 and abs(np.mean(slopes) - by_quadrature(function, 0.7)) < 6 * stderr + 1e-3


@pytest.mark.slow
def test_a_gamma_in_expectation():
    mean = js.expectation(option(PAYOFFS["max"], 1), samples=4096)
    gamma = jax.hessian(lambda spot: mean({"spot": spot, "vol": 0.2}, jax.random.key(0))["y"])(90.0)
    assert gamma == pytest.approx(slope(lambda s: slope(lambda t: call(t, 0.2), s, 0.01), 90, 0.01), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("worth", [lambda x: x, lambda x: x + jnp.sin(x) / 2])
def test_in_optimize(worth):
    """An offer is taken if it is worth over `a`, and otherwise one gets 0.5. So 0.5 is the best level."""
    study = of_draw(lambda x, a: jnp.where(worth(x) > a, worth(x), 0.5))
    best = js.optimize(study, {"a": -0.5}, maximize="y", iterations=500)
    assert best.solution["a"] == pytest.approx(0.5, abs=0.03)
