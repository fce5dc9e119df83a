"""A seed gives one answer whatever the compiler and the tile's width.

`make compilers` tries every example with every method.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BUSY, CHAIN, FIRST_TEN, LIGHT, MM1, TRANSIENT, assert_measure, mm1_queue, of_normal, one_draw

import jaxsens as js
from jaxsens import compiler
from jaxsens.compiler import machine
from jaxsens.engine import backends
from jaxsens.planning import pilots
from studies.compilers import MOST, both_ways, distance

# One for each kind of model and method. XLA takes seconds to compile each.
EXAMPLES = {
    "barrier": "spa",
    "blocking": "lr",
    "call_centre": "lr",
    "call_option": "spa",
    "contact_centre": "lr",
    "control_chart": "spa",
    "daily_bursts": "lr",
    "firm_default": "kernel",
    "inventory": "spa",
    "machine_repair": "ipa",
    "mg1": "fd",
    "mm1_transient": "wd",
    "mm1k_busy": "lr",
    "mmc": "ipa",
    "portfolio": "fd",
    "roster": "lr",
    "ruin": "lr",
    "rush_hour": "ipa",
    "sectors": "kernel",
    "trains": "spa",
}


@pytest.mark.parametrize(("name", "method"), EXAMPLES.items())
@pytest.mark.slow
def test_examples(name, method):
    llvm, xla = both_ways(name, method)
    assert distance(llvm, xla) < MOST and llvm.samples == pytest.approx(xla.samples, rel=0.01)


@pytest.mark.slow
def test_the_other_verbs():
    def run(compiler):
        paths = js.simulate(TRANSIENT, CHAIN, samples=21, compiler=compiler)
        best = js.optimize(
            one_draw(lambda p: js.Normal(p["m"], 1), cost=js.Mean(lambda o, p: (o["x"] - 2) ** 2)),
            {"m": 0.0},
            minimize="cost",
            variables={"m": {}},
            iterations=150,
            samples=1000,
            compiler=compiler,
        )
        return paths, best, js.what_if(TRANSIENT, CHAIN, {"lam": [1.1, 1.3]}, samples=3000, compiler=compiler)

    llvm, xla = run("llvm"), run("xla")
    np.testing.assert_allclose(llvm[0].time, xla[0].time, rtol=1e-6)
    np.testing.assert_array_equal(llvm[0]["n"], xla[0]["n"])
    assert llvm[1].solution["m"] == pytest.approx(xla[1].solution["m"], abs=1e-4) and distance(llvm[2], xla[2]) < MOST


@pytest.mark.slow
def test_tables_matrices_and_reverse_mode():
    table = np.random.default_rng(0).gamma(2.0, size=(500, 12))

    class Fund(js.Model):
        p: dict

        def init(self):
            return jnp.zeros(12)

        def draws(self, state):
            cov = jnp.eye(12) * self.p["scale"] + 0.1
            return {"row": js.Empirical(table), "noise": js.MultivariateT(state / 2, cov, 4 + self.p["scale"])}

        def step(self, state, draws):
            return jnp.tanh(draws["noise"]), {"gain": self.p["w"] @ (draws["row"] + draws["noise"])}

    study, params = js.Study(Fund, js.Steps(20), {"gain": js.Mean("gain")}), {"w": np.ones(12), "scale": 1.0}
    assert distance(*(js.estimate(study, params, samples=500, compiler=own) for own in ("llvm", "xla"))) < MOST


@pytest.mark.parametrize("servers", [1, 12], ids=["cycles", "batches"])
@pytest.mark.slow
def test_a_steady_state_does_not_depend_on_the_width(monkeypatch, servers):
    def model(p):
        return js.Queue(js.Exponential(p["lam"] * servers), js.Exponential(1.0), servers)

    study, found = js.Study(model, js.SteadyState(), {"wait": js.Mean("wait")}), []
    for width in (32, 4096):
        monkeypatch.setattr("jaxsens.engine.hardware.Hardware.widest", lambda *given, width=width: width)
        monkeypatch.setattr(pilots, "_remembered", {})
        found.append(js.estimate(study, {"lam": 0.75}, rel_error=0.03, compiler="xla"))
    assert ("cycle" if servers == 1 else "batch") in found[0].notes[0]
    assert found[0].samples == found[1].samples and distance(*found) < 1e-6
    assert distance(found[0], js.estimate(study, {"lam": 0.75}, rel_error=0.03, compiler="llvm")) < MOST


SPECTRAL = one_draw(lambda p: js.Normal(p["m"], 1), x=js.Mean(lambda o, p: jnp.fft.fft(o["x"] * jnp.ones(4))[0].real))


@pytest.mark.slow
def test_large_batches_of_factorisations_do_not_wait_for_each_other():
    """XLA hands a batched LAPACK call to its own threads, and hangs if every one of them holds such a call."""
    study = of_normal(lambda x: jnp.linalg.eigvalsh(jnp.array([[x, 0], [0, x]]))[0])
    assert_measure(js.estimate(study, {"m": 1.0}, method="fd", samples=100_000)["y"], 1.0, m=1.0)


@pytest.mark.slow
def test_an_operation_that_it_lacks_goes_to_xla_with_a_note():
    result = js.estimate(SPECTRAL, {"m": 1.0}, samples=50_000, audit=False)
    assert_measure(result["x"], 4, m=4)
    assert len(result.notes) == 1 and "XLA stood in" in result.notes[0] and "complex" in result.notes[0]
    assert js.estimate(SPECTRAL, {"m": 1.0}, samples=100, compiler="xla", audit=False).notes == ()
    with pytest.raises(js.InputError, match=r"llvm cannot run this: it lacks .* complex"):
        js.estimate(SPECTRAL, {"m": 1.0}, compiler="llvm")
    with pytest.raises(js.InputError, match="Did you mean 'llvm'"):
        js.estimate(MM1, LIGHT, compiler="lvm")


@pytest.mark.slow
def test_a_platform_where_it_fails_goes_to_xla_with_a_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(machine, "llvm", machine.llvm.__wrapped__)
    monkeypatch.setattr(machine, "host", machine.host.__wrapped__)
    monkeypatch.setattr(backends, "_building", type(backends._building)())
    result = js.estimate(FIRST_TEN, BUSY, method="ipa", samples=20_000)
    assert_measure(result["sojourn"], 2.311208, lam=1.592328)
    assert "llvmlite does not work here" in result.notes[0]


@pytest.mark.parametrize(
    "processor",
    [
        ("x86_64-unknown-linux-gnu", "x86-64", ""),
        ("x86_64-pc-windows-msvc", "skylake-avx512", "+avx512vl"),
        ("arm64-apple-darwin", "apple-m1", ""),
    ],
)
def test_it_makes_code_for_other_processors(monkeypatch, processor):
    monkeypatch.setattr(machine, "host", lambda: processor)
    machine.llvm().initialize_all_targets()
    machine.llvm().initialize_all_asmprinters()
    jaxpr = jax.make_jaxpr(
        lambda x: jax.lax.psum(jnp.log(x[jax.lax.axis_index("lanes")]).clip(0, 1), "lanes"), axis_env=[("lanes", 8)]
    )(np.ones(20))
    assert len(machine.object_code(compiler.translate(jaxpr, 8).text, processor)) > 500


@pytest.mark.slow
def test_flags_in_registers_give_the_same_answer(monkeypatch):
    """Whichever of the two ways this processor does not take."""
    study = js.Study(mm1_queue, js.SteadyState(), {"long": js.Probability("wait", at_least=2.0)})
    usual, other = js.estimate(study, BUSY, method="kernel", samples=2000), not machine.has_flag_registers()
    monkeypatch.setattr(machine, "has_flag_registers", lambda: other)
    monkeypatch.setattr(backends, "_building", type(backends._building)())
    assert distance(usual, js.estimate(study, BUSY, method="kernel", samples=2000)) < 1e-6
