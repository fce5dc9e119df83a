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
from jaxsens.distributions.picking import pick_within
from jaxsens.distributions.sum_tree import SumTree
from jaxsens.jaxprs.dependence import RANDOM
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.rerolling import reroll
from jaxsens.models.ctmc import chain, dependency_graph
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

    assert operations(170) == operations(300) < 110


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


@pytest.mark.parametrize("count", [30, 41, 700])
def test_a_tree_of_sums_follows_its_weights(count):
    random, points = np.random.default_rng(0), np.linspace(1e-9, 1 - 1e-9, 997)
    weights = random.integers(0, 3, count) * np.where(np.arange(count) == 7, 1e18, 1.0)  # which leaves no trace
    places = np.array([7, count - 1, 0, 0], np.int32)
    with jax.enable_x64():
        tree = SumTree.of(jnp.asarray(weights)).with_weights(places, jnp.array([0.0, 2.5, 0.5, 0.5]))
        weights[places] = 0.0, 2.5, 0.5, 0.5
        assert tree.total == weights.sum()
        picked = jax.vmap(tree.pick)(points * weights.sum())
    np.testing.assert_array_equal(picked, np.searchsorted(np.cumsum(weights), points * weights.sum()))


def test_rerolling_works_out_only_the_elements_that_are_read():
    def few(k, x, places):
        return jnp.stack([LAWS[i % 3](k, x, i % 6, i // 7 % 6) for i in range(90)]).at[places].get(mode="clip")

    arguments = *np.random.default_rng(0).uniform(0.5, 2, (2, 6)).astype(np.float32), np.array([1, 44, 87, 200])
    reroll(program := Program.trace(few, *arguments))
    assert max(program.avals[i].size for op in program.ops for i in op.outputs if op.name == "mul") == 4
    np.testing.assert_allclose(program.run(arguments), few(*arguments), rtol=1e-6)


def conveyor(p):
    """Parts move along 150 places. One rate reads its state as a whole, and an event clears a place that jams."""
    moves = {
        f"move {i}": Transition(lambda x, i=i: p["k"][i % 2] * x[f"x{i}"], {f"x{i}": -1, f"x{(i + 1) % 150}": 1})
        for i in range(150)
    }
    moves["feed"] = Transition(lambda x: p["feed"] - dict(x).get("x3") - x["jams"], {"x0": js.Poisson(1.0)})
    jam = {"when": lambda x: x["x1"] > 2, "set": {"x1": 0, "jams": lambda x: x["jams"] + 1}}
    return js.CTMC({**{f"x{i}": 1 for i in range(150)}, "jams": 0}, moves, {"jam": jam})


CONVEYOR = js.Study(conveyor, js.Time(0.5), {"x": js.Mean("x2"), "jams": js.Final("jams")})


def keep_rates(monkeypatch, kept=True):
    monkeypatch.setattr(dependency_graph, "_RATES_FOR_A_READ", 1e-3 if kept else 1e3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda *given: js.estimate(*given, method="lr", samples=256),
        lambda *given: js.estimate(*given, method=js.FD(0.05), wrt="feed", samples=256),
        lambda *given: js.estimate(*given, method="wd", wrt="feed", samples=256),
        lambda *given: js.what_if(*given, predict={"feed": [21.0]}, samples=256),
    ],
    ids=["lr", "fd", "wd", "what_if"],
)
def test_keeping_the_rates_changes_no_number(monkeypatch, run):
    rows = []
    for kept in (False, True):
        keep_rates(monkeypatch, kept)
        rows.append([row.estimate for row in run(CONVEYOR, {"k": [1.0, 2.0], "feed": 20.0}).rows])
    np.testing.assert_allclose(*rows, rtol=1e-6)


def test_kept_rates_are_no_part_of_the_state_and_hide_no_jump(monkeypatch):
    keep_rates(monkeypatch)
    bound_study, _ = bind(CONVEYOR, {"k": [1.0, 2.0], "feed": 20.0})
    assert bound_study.model_spec.state.rates and bound_study.model_spec.state_size == 151
    assert not dependences(bound_study, "fixed").state.any - {RANDOM}
    assert dependences(bound_study, "pathwise").plain["x"].jumps - {RANDOM} == {0, 1}


@pytest.mark.slow
def test_a_kept_rate_that_turns_negative_is_named(monkeypatch):
    keep_rates(monkeypatch)
    with pytest.raises(js.SimulationError, match="'feed' has a negative"):
        js.estimate(CONVEYOR, {"k": [1.0, 2.0], "feed": 1.5}, order=0, samples=256)


def test_in_float32_a_slight_weight_is_picked_after_a_great_one():
    tree = SumTree.of(jnp.array([0.0, 0.0, 300.0, 0.001] + [0.01] * 80, jnp.float32))
    assert tree.pick(jnp.float32(300.0005)) == 3


def test_a_change_may_be_a_constant_array():
    def model(p):
        move = Transition(p["rate"], {"n": lambda x: 1 + 0 * x["n"], "place": np.array([1.0, -1.0])})
        return js.CTMC({"n": 0, "place": np.zeros(2)}, {"move": move})

    study = js.Study(model, js.Time(1.0), {"y": js.Final(lambda x, p: x["place"][1])})
    assert_close(js.estimate(study, {"rate": 2.0}, order=0, samples=20_000).rows[0], -2.0)
