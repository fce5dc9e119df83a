"""A reverse pass within each step gives the numbers of forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_measure

import jaxsens as js
from jaxsens.engine import backends, derivatives
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.slopes import plant_gradients


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "planted"),
    [
        (lambda p, n: jnp.log(p[0] * n + p[1]) - p.sum() * n, True),
        (lambda p, n: jnp.where(n > 0, p[0] / n * p[1], p[2]), True),
        (lambda p, n: jnp.where(n > 0, jnp.sqrt(p * n) + jnp.log(p[1] * n), 0.0).sum(), True),
        (lambda p, n: jnp.stack([p[0] / n, p[1] ** 2])[1 - (n > 0)], True),
        (lambda p, n: jax.nn.log_softmax(jnp.tanh(jnp.outer(p, p) @ (p + n)))[1], True),
        (lambda p, n: jnp.linalg.cholesky(jnp.diag(p) + n)[2, 1] + jnp.maximum(p[0], n), True),
        (lambda p, n: jax.lax.while_loop(lambda x: x < 9, lambda x: x + p[1] + n, p[0]), False),
    ],
)
@pytest.mark.parametrize("n", [0.0, 2.0])
def test_against_forward_mode(function, planted, n):
    def rewritten(p):
        program = Program.trace(lambda p, n: variation(function(p, n)), p, n)
        plant_gradients(program, program.inputs[0], [])
        assert (program.ops[-1].equation.params["call_jaxpr"].debug_info.func_name == "_plant") == planted
        return program.run((p, n))

    with jax.enable_x64():
        p = jnp.array([0.5, 1.5, 2.5])
        found = jax.vmap(lambda direction: jax.jvp(rewritten, (p,), (direction,))[1])(jnp.eye(3))
        np.testing.assert_allclose(found, jax.jacfwd(function)(p, n), rtol=1e-12, equal_nan=False)


def chain(p):
    transitions = {f"in{i}": js.Transition(p["k"][i], {"n": 1}) for i in range(5)}
    return js.CTMC({"n": 0}, transitions | {"out": js.Transition(lambda x: p["mu"] * x["n"], {"n": -1})})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd"])
def test_a_chain_with_many_rates(method):
    study = js.Study(chain, js.Time(1.0), {"n": js.Final(lambda o, p: o["n"] + p["mu"])})
    result = js.estimate(study, {"k": np.full(5, 0.4), "mu": 1.0}, method=method, samples=300_000)
    slope = 1 - np.exp(-1)
    assert_measure(result["n"], 2 * slope + 1, **{"k[0]": slope, "k[4]": slope, "mu": 4 * np.exp(-1) - 1})


def test_a_state_that_moves_with_the_parameters_still_goes_forwards(monkeypatch):
    class Drift(js.Model):
        p: dict

        def init(self):
            return 0.0

        def draws(self, state):
            return {"x": js.Normal(state + self.p["a"][0], self.p["a"][1]), "y": js.Exponential(self.p["a"][2])}

        def step(self, state, draws):
            return self.p["a"][3] * draws["x"], {"z": draws["x"] + draws["y"]}

    study, params = js.Study(Drift, js.Until(lambda o, p: o["z"] > 99, 4), {"z": js.Mean("z")}), {"a": [1, 1, 2, 0.5]}
    reverse = js.estimate(study, params, method="lr", samples=500)
    monkeypatch.setattr(derivatives, "_FEW_DIRECTIONS", 9)
    monkeypatch.setattr(backends, "_building", type(backends._building)())
    forward = js.estimate(study, params, method="lr", samples=500)
    assert [row.estimate for row in reverse.rows] == pytest.approx([row.estimate for row in forward.rows], rel=1e-9)
