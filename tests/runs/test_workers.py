"""Workers get traced programs; a fork and an endless loop end in a clear error."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest
from support import FIRST_TEN, LIGHT, of_normal

import jaxsens as js

SCALE = 1.0


def scaled(x):
    return SCALE * x


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_a_worker_process_sees_the_callers_globals_and_local_classes(processes, compiler, monkeypatch):
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    result = js.estimate(of_normal(scaled), {"m": 1.0}, samples=1000, executor=processes, compiler=compiler)
    assert result["y"].grad["m"].estimate == pytest.approx(3)


@pytest.mark.slow
def test_a_search_is_the_same_on_an_executor(processes):
    problem = {"minimize": "y", "iterations": 30, "samples": 1000}
    here, there = (
        js.optimize(of_normal(jnp.square), {"m": 1.0}, executor=pool, **problem) for pool in (None, processes)
    )
    assert there.solution["m"] == pytest.approx(here.solution["m"]) and here.solution["m"] < 0.9


@pytest.mark.slow
def test_a_model_with_a_callback_stays_in_this_process():
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    with ThreadPoolExecutor(1) as pool:
        result = js.estimate(of_normal(lambda x: doubled(x) - 2 * x), {"m": 0.1}, order=0, samples=100, executor=pool)
    assert result["y"].value.estimate == 0 and any("ran in this process" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_an_endless_loop_is_named_and_the_process_goes_on(compiler, monkeypatch):
    def stuck(x):
        return jax.lax.while_loop(lambda y: y > 0, lambda y: y + 1e-9, x)

    monkeypatch.setattr("jaxsens.jaxprs.endless.MAX_TURNS", 10_000)
    with pytest.raises(js.SimulationError, match=rf"test_workers.py, line {stuck.__code__.co_firstlineno + 1}"):
        js.estimate(of_normal(stuck), {"m": 0.0}, order=0, samples=64, compiler=compiler)
    assert js.estimate(FIRST_TEN, LIGHT, samples=100).samples == 100


_FORK = """
import os, jaxsens as js
study = js.Study(lambda p: js.Queue(js.Exponential(p), js.Exponential(1.0)), js.Steps(2), {"wait": js.Mean("wait")})
js.estimate(study, 0.5, samples=100)
if os.fork() == 0:
    try:
        js.estimate(study, 0.5, samples=100)
    except js.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
def test_a_forked_child_is_told_to_spawn():
    assert "spawn" in subprocess.run([sys.executable, "-c", _FORK], capture_output=True, text=True, timeout=120).stdout
