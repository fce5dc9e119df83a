"""A chain of many transitions is held in tables. It must give what the same chain gives when written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close

import jaxsens as js
from jaxsens import Transition
from jaxsens.discontinuities.dependences import dependences
from jaxsens.distributions.base import Unit
from jaxsens.distributions.discrete import pick_within
from jaxsens.jaxprs.dependence import RANDOM
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.rerolling import reroll
from jaxsens.models.ctmc import chain
from jaxsens.planning.binding import bind


def ponds(count):
    """So many species that are born and die, with the two kinds of transition in turn."""

    def model(p):
        transitions = {}
        for i in range(count):
            transitions[f"birth {i}"] = Transition(p["birth"][i], {f"x{i}": 1})
            transitions[f"death {i}"] = Transition(lambda x, i=i: p["death"] * x[f"x{i}"], {f"x{i}": -1})
        return js.CTMC({f"x{i}": 0 for i in range(count)}, transitions)

    return js.Study(model, js.Time(1.0), {"last": js.Final(f"x{count - 1}")}), {"birth": np.ones(count), "death": 1.0}


def test_the_program_does_not_grow_with_the_transitions():
    def operations(count):
        bound_study, _ = bind(*ponds(count))
        return len(bound_study.programs[0][-1].step(frozenset(["x0"])).program.ops)

    assert operations(70) == operations(140) < 100


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd", "fd"])
def test_each_method(method):
    result = js.estimate(*ponds(33), wrt="birth[32]", method=method, samples=30_000)
    for row in result.rows:
        assert_close(row, 1 - np.exp(-1), 0.04)


def everything(p):
    """Mass action, Hill's law, a rate that reads the time, a burst, a change that is a parameter, and two events."""
    transitions = {
        f"flow {i}": Transition(lambda x, i=i: p["k"][i % 3] * x[f"x{i % 5}"], {f"x{i % 5}": -1, f"x{(i + 2) % 5}": 1})
        for i in range(12)
    }
    transitions |= {
        f"make {i}": Transition(lambda x, i=i: jnp.exp(p["k"][1]) / (1 + (x[f"x{i}"] / 3) ** 2), {f"x{i}": 1})
        for i in range(5)
    }
    transitions["burst"] = Transition(lambda x: 1 + jnp.sin(x["time"]), {"x0": js.Geometric(0.5), "cost": p["price"]})
    events = {
        "spill": {"when": lambda x: x["x1"] > 5, "set": {"x1": 0, "cost": lambda x: x["cost"] + 1}},
        "reset": {"when": lambda x: x["x1"] == 0, "set": {"x2": 1}},
    }
    return js.CTMC({**{f"x{i}": i for i in range(5)}, "cost": 0.0}, transitions, events)


@pytest.mark.slow
def test_tables_change_no_number(monkeypatch):
    study, rows = js.Study(everything, js.Time(3.0), {"x": js.Mean("x2"), "cost": js.Final("cost")}), []
    for most in (0, 100):
        monkeypatch.setattr(chain, "_MOST_WRITTEN_OUT", most)
        result = js.estimate(study, {"k": [0.2, 0.3, 0.4], "price": 2.0}, wrt="k", method="lr", samples=256)
        rows.append([row.estimate for row in result.rows])
    np.testing.assert_allclose(*rows, rtol=1e-6)


def test_a_price_does_not_seem_to_move_the_counts():
    def model(p):
        sales = {str(i): Transition(1.0, {"sold": 1, "takings": p["price"]}) for i in range(100)}
        return js.CTMC({"sold": 0, "takings": 0.0}, sales)

    study = js.Study(model, js.Time(1.0), {"many": js.Mean(lambda x, p: x["sold"] > 50)})
    assert not dependences(bind(study, {"price": 2.0})[0], "fixed").plain["many"].breaks - {RANDOM}


@pytest.mark.slow
def test_a_tally_that_no_rate_reads_lets_the_chain_regenerate():
    def model(p):
        arrivals = {str(i): Transition(p["lam"] / 70, {"n": 1, "arrived": 1}) for i in range(70)}
        return js.CTMC({"n": 0, "arrived": 0}, arrivals | {"leave": Transition(lambda x: x["n"] > 0, {"n": -1})})

    result = js.estimate(js.Study(model, js.SteadyState(), {"n": js.Mean("n")}), {"lam": 0.5}, order=0, samples=50_000)
    assert_close(result.rows[0], 1.0)


def test_a_rate_gets_a_plain_dict_in_the_order_of_its_keys():
    seen = []

    def rate(x):
        seen.append((type(x), list(x)))
        return x["S"] + sum(jax.tree.leaves(x | {"one": 1.0}))

    model = js.CTMC({"S": 10, "I": 0}, {str(i): Transition(rate, {"I": 1}) for i in range(70)})
    bind(js.Study(lambda p: model, js.Time(1.0), {"I": js.Final("I")}), {})
    assert seen[-1] == (dict, ["I", "S"])


def test_numpys_noise_is_still_refused():
    def model(p):
        return js.CTMC({"n": 0}, {str(i): Transition(p["k"] * np.random.rand(), {"n": 1}) for i in range(100)})

    with pytest.raises(js.InputError, match="different numbers each time"):
        bind(js.Study(model, js.Time(1.0), {"n": js.Final("n")}), {"k": 1.0})


LAWS = [
    lambda k, x, i, j: k[i] * x[j],
    lambda k, x, i, j: k[0] * x[i] * (x[i] - 1) / 2,
    lambda k, x, i, j: jnp.where(x[i] > x[j], k.reshape(2, 3)[1][i % 3], float(j)),
    lambda k, x, i, j: jax.nn.relu(k[i] - 1) + x.sum() * k[1:][j % 5],
    lambda k, x, i, j: k.reshape(3, 2)[:, 1][i % 3] + x[::2][j % 3],
    lambda k, x, i, j: 0.5 + i,
]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(LAWS), st.integers(0, 5), st.integers(0, 5)), min_size=17, max_size=30))
def test_rerolling_changes_no_element(formulas):
    def stacked(k, x):
        return jnp.stack([law(k, x, i, j) for law, i, j in formulas])

    arguments = np.random.default_rng(0).uniform(0.5, 2, (2, 6)).astype(np.float32)
    reroll(program := Program.trace(stacked, *arguments))
    np.testing.assert_allclose(jax.jit(program.run)(list(arguments)), jax.jit(stacked)(*arguments), rtol=1e-6)


@pytest.mark.parametrize("count", [301, 320, 5000])
def test_a_search_by_blocks_finds_the_weight_that_a_point_falls_in(count):
    weights, u = np.random.default_rng(0).integers(0, 3, count).astype(float), np.linspace(1e-9, 1 - 1e-9, 997)
    with jax.enable_x64():
        index, within = jax.jit(jax.vmap(lambda u: pick_within(jnp.asarray(weights), Unit(u, 1 - u))))(u)
        index, within = np.asarray(index), np.asarray(within)
    assert (weights[index] > 0).all() and (within <= weights[index] + 1e-9).all() and (within >= 0).all()
    np.testing.assert_allclose(np.cumsum(weights)[index] - weights[index] + within, u * weights.sum(), atol=1e-6)
