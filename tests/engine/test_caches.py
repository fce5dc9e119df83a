"""Caches are keyed on the traced program: the same code compiles once, and changed code is never stale."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import OneDraw, assert_measure, of_normal, one_draw, recursion

import jaxsens as js
from jaxsens.compiler import cache, machine
from jaxsens.engine import backends

CELL = """
from typing import NamedTuple
import jax.numpy as jnp
import jaxsens as js

class State(NamedTuple):
    work: float

class Lindley(js.Model):
    lam: float

    def init(self):
        return State(0.0)

    def draws(self, state):
        return {"gap": js.Exponential(self.lam), "service": js.Exponential(1.0)}

    def step(self, state, draws):
        sojourn = state.work + draws["service"]
        return State(jnp.maximum(sojourn - draws["gap"], 0)), {"sojourn": sojourn}

study = js.Study(lambda p: Lindley(**p), js.SteadyState(), {"twice": js.Mean(lambda o, p: 2 * o["sojourn"])})
result = js.estimate(study, {"lam": 0.5}, samples=100_000)
"""


@pytest.fixture
def traces(monkeypatch):
    """The kernels that are traced from now on."""
    found, trace = [], backends.trace
    monkeypatch.setattr(backends, "trace", lambda function, *rest: found.append(function) or trace(function, *rest))
    return found


@pytest.mark.slow
def test_running_a_cell_again_compiles_nothing(traces):
    first, second = {}, {}
    exec(CELL, first)
    assert len(traces) == 1  # the pilots share the run's kernel
    exec(CELL, second)
    assert len(traces) == 1 and second["result"].rows == first["result"].rows
    assert_measure(second["result"]["twice"], 4, 0.05, lam=8)
    until = js.Until(lambda o, p: o["sojourn"] < 0, 300)
    paths = [
        js.simulate(js.Study(own["study"].model, until, {"s": js.Mean("sojourn")}), {"lam": 0.5})
        for own in (first, second)
    ]
    assert (
        len(traces) == 3 and (paths[0]["sojourn"] == paths[1]["sojourn"]).all()
    )  # its first steps, and the later ones


def test_so_does_a_config_with_a_schedule(traces):
    for _ in range(2):
        js.estimate(
            *js.load(Path(__file__).parents[2] / "configs/rush_hour.toml"), order=0, samples=20, compiler="llvm"
        )
    assert len(traces) <= 1


def test_a_changed_constant_is_never_stale():
    given = {"scale": 1.0, "table": np.arange(100.0), "level": 0.0, "start": 0.0}

    class Walk(OneDraw):
        def init(self):
            return given["start"]

        def step(self, state, draws):
            return state, {"x": state + given["scale"] * draws["x"] + jnp.asarray(given["table"])[50]}

    measures = {"x": js.Mean("x"), "above": js.Probability("x", at_least=lambda p: given["level"])}
    study = js.Study(lambda p: Walk(js.Deterministic(p["x"])), js.Steps(1), measures)

    def run():
        return [row.estimate for row in js.estimate(study, {"x": 2.0}, order=0, samples=2).rows]

    assert run() == [52, 1]
    given["scale"] = 3.0
    assert run() == [56, 1]
    given["table"][50] = 0
    assert run() == [6, 1]
    given["level"] = 7.0
    assert run() == [6, 0]
    given["start"] = 1.0
    assert run() == [7, 1]


@pytest.mark.slow
def test_a_changed_density_derivative_rule_or_promise_is_never_stale():
    factor = [1.0]

    class Shifted(js.Distribution):
        mean: float

        def transform(self, unit):
            return self.mean + unit.normal()

        def log_prob(self, x):
            return -factor[0] * (x - self.mean) ** 2 / 2

    def doubled(outputs, params):
        own = jax.custom_jvp(lambda x: 2 * x)
        own.defjvp(lambda x, tangent: (own(*x), 2 * factor[0] * tangent[0]))
        return own(outputs["x"])

    def excess(outputs, params):
        with js.continuous() if factor[0] == 1 else jax.named_scope("no promise"):
            return jnp.where(outputs["x"] > 1, outputs["x"] - 1, 0.0)

    by_density = one_draw(lambda p: Shifted(p["m"]))
    by_rule, by_promise = (one_draw(lambda p: js.Normal(p["m"], 1), x=js.Mean(own)) for own in (doubled, excess))

    def run():
        scored = js.estimate(by_density, {"m": 0.0}, method="lr", samples=1000, audit=False)
        return scored.rows[1].estimate, js.estimate(by_rule, {"m": 0.0}, samples=1000, audit=False).rows[1].estimate

    before = run()
    js.estimate(by_promise, {"m": 0.0}, method="ipa", samples=10)
    factor[0] = 3.0
    assert run() == pytest.approx([3 * x for x in before])
    with pytest.raises(js.MethodError):
        js.estimate(by_promise, {"m": 0.0}, method="ipa", samples=10)


@pytest.mark.slow
def test_a_callback_is_not_taken_for_another():
    def study(factor):
        def measure(outputs, params):
            x = jnp.float32(outputs["x"])
            return jax.pure_callback(lambda x: factor * np.asarray(x), x, x, vmap_method="expand_dims")

        return one_draw(lambda p: js.Deterministic(1.0), x=js.Mean(measure))

    assert [js.estimate(study(factor), {}, samples=2).rows[0].estimate for factor in (2, 3)] == [2, 3]


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_the_disk_serves_a_new_process_and_heals(folder, monkeypatch, compiler):
    compiled, write = [], cache.write
    monkeypatch.setattr(cache, "write", lambda *given: compiled.append(1) or write(*given))

    def as_a_new_process():
        monkeypatch.setattr(backends, "_building", type(backends._building)())
        monkeypatch.setattr(machine, "_loaded", {})
        return js.estimate(one_draw(lambda p: js.Uniform(0, p["b"])), {"b": 1.0}, samples=100, compiler=compiler).rows

    first = as_a_new_process()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    assert as_a_new_process() == first and len(compiled) == 1
    for count, damaged in enumerate([b"", whole[:-9], whole[:-500] + bytes(500)], 2):
        entry.write_bytes(damaged)
        assert as_a_new_process() == first and len(compiled) == count and cache.read(entry.stem)


def test_the_disk_keeps_what_was_used_last_within_its_size(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    (folder / "mine.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.code", (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a.code", "c.code", "d.code", "mine.txt"]
    (folder / "a.code").rename(folder / "e.code")
    assert cache.read("e") is None


def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    monkeypatch.setattr(cache, "_folder", folder / "gone")
    cache.write("a", b"code")
    assert cache.read("a") is None


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["loop body", "jitted helper", "branch", "in init", "in a derived measure"])
def test_a_constant_in_a_function_whose_trace_jax_keeps(spelling):
    def grow(x):
        return x * growth

    def turn(_, x):
        return x * growth

    jitted = jax.jit(grow)
    function = {
        "loop body": lambda x: jax.lax.fori_loop(0, 1, turn, x),
        "jitted helper": jitted,
        "branch": lambda x: jax.lax.cond(True, grow, grow, x),
    }.get(spelling, lambda x: x)
    measures = {"y": js.Mean("y"), "z": js.Derived(lambda m, p: jitted(m["y"]) if "derived" in spelling else m["y"])}
    study = recursion(
        lambda p: {"z": js.Normal(p["m"], 1.0)},
        lambda p, state, drawn: (state, function(drawn["z"]) * state),
        lambda p: jitted(1.0) if "init" in spelling else 1.0,
        **measures,
    )
    for growth, method in [(1.0, "ipa"), (2.0, "ipa"), (1.0, "fd")]:
        result = js.estimate(study, {"m": 1.0}, method=method, samples=100)
        assert result["z"].derivative("m").estimate == pytest.approx(growth)


def test_a_loop_that_has_not_changed_clears_nothing(monkeypatch):
    def turn(i, x):
        return jnp.tanh(x) + np.arange(3.0)[1]

    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the user's compiled functions were thrown away"))
    study = of_normal(lambda x: jax.lax.fori_loop(0, 3, turn, jax.jit(jax.nn.relu)(x)))
    assert len({js.estimate(study, {"m": 0.0}, samples=100).rows[0].estimate for _ in range(2)}) == 1
