"""Shared by the tests: the statistical assertion, and small studies with exact answers.

An estimate must lie within 4.5 standard errors of the exact value: a false alarm in 150,000 for each assertion, and
under one in a hundred for the whole suite. Its standard error is bounded too, so that a biased estimator fails.
"""

import numpy as np

import jaxsens as js

SIGMAS = 4.5


def assert_close(found, exact, precision=0.02):
    """`precision` bounds the standard error relative to the exact value, or absolutely where that is zero."""
    assert found.stderr <= precision * (abs(exact) or 1), f"{found} is too noisy to test against {exact}"
    assert abs(found.estimate - exact) <= SIGMAS * found.stderr + 1e-5 * abs(exact), f"{found} misses {exact}"


def assert_all_close(found, exact, precision=0.02):
    """For an estimate that holds arrays. Standard errors are bounded relative to the largest exact value."""
    exact = np.broadcast_to(exact, np.shape(found.estimate))
    assert np.all(found.stderr <= precision * (abs(exact).max() or 1)), f"{found} is too noisy to test against {exact}"
    assert np.all(abs(found.estimate - exact) <= SIGMAS * found.stderr + 1e-5 * abs(exact) + 1e-12), (
        f"{found} misses {exact}"
    )


def assert_measure(measure, value, precision=0.02, **derivatives):
    assert_close(measure.value, value, precision)
    for name, exact in derivatives.items():
        assert_close(measure.derivative(name), exact, precision)


def methods_of(result):
    return {(row.measure, row.wrt): row.method for row in result.rows if row.wrt}


def mm1_queue(p):
    return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))


def mg1_queue(p):
    return js.Queue(js.Exponential(p["lam"]), js.Hyperexponential([p["p"], 1 - p["p"]], [2 / 3, 2]))


def mm1_chain(p):
    return js.mm1(p["lam"], p["mu"])


class OneDraw(js.Model):
    """Outputs one draw, `x`, at each step."""

    law: object

    def init(self):
        return ()

    def draws(self, state):
        return {"x": self.law}

    def step(self, state, draws):
        return state, draws


def one_draw(law_of, **measures):
    return js.Study(lambda p: OneDraw(law_of(p)), js.Steps(1), measures or {"x": js.Mean("x")})


def recursion(draws, step, start=0.0, horizon=None, **measures):
    """`draws(p)` gives the laws, and `step(p, state, drawn)` the next state and the output `y`."""

    class Own(js.Model):
        p: object

        def init(self):
            return start(self.p) if callable(start) else start

        def draws(self, state):
            return draws(self.p)

        def step(self, state, drawn):
            state, y = step(self.p, state, drawn)
            return state, {"y": y}

    return js.Study(Own, horizon or js.Steps(1), measures or {"y": js.Mean("y")})


def of_normal(function):
    """The mean of function(m + Z)."""
    return recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, lambda p, state, d: (state, function(p["m"] + d["z"])))


def warned(result, words):
    return any(words in text for text in result.warnings)


# Shared, so that each is compiled once in a process.
MM1 = js.Study(mm1_queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
MG1 = js.Study(mg1_queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
FIRST_TEN = js.Study(mm1_queue, js.Steps(10), {"sojourn": js.Mean("sojourn"), "last_wait": js.Final("wait")})
TRANSIENT = js.Study(mm1_chain, js.Time(3.0), {"at_end": js.Final("n"), "average": js.Mean("n")})
LIGHT, TABLE, BUSY = {"lam": 0.5, "mu": 1.0}, {"lam": 0.5, "p": 0.5}, {"lam": 0.9, "mu": 1.0}
CHAIN = {"lam": 1.0, "mu": 2.0}
