"""A run says what it is doing, and ends soon however slow its model is."""

import io
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from support import LIGHT, MM1, assert_close, mm1_queue, one_draw

import jaxsens as js
from jaxsens import progress
from jaxsens.planning.pilots import start_run
from jaxsens.progress import COMPILING, Display, Status


def show(status, drawn):
    """Until the display has drawn it."""
    display = Display(True)
    with display.meanwhile(status):
        display.open()
        assert drawn.wait(30)
        display.close()


class Stream(io.StringIO):
    def __init__(self, terminal, awaited):
        super().__init__()
        self.isatty, self.awaited, self.drawn = lambda: terminal, awaited, threading.Event()

    def flush(self):
        if self.awaited in self.getvalue():
            self.drawn.set()


def test_a_log_is_told_of_compiling(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(False, "\n"))
    show(Status(COMPILING), stream.drawn)
    assert stream.getvalue().endswith(" s: compiling\n") and "\x1b" not in stream.getvalue()


def test_a_terminal_gets_a_bar_that_is_erased_and_takes_text_as_text(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := Stream(True, "40%"))
    show(Status("[bold]cost\x1b[31m", 0.4), stream.drawn)
    assert "[bold]cost" in stream.getvalue() and "cost\x1b[31m" not in stream.getvalue()
    assert stream.getvalue().endswith("\x1b[2K") and sys.stderr is stream


def test_a_notebook_gets_a_bar_that_is_erased_and_takes_text_as_text(monkeypatch):
    shown, drawn = [], threading.Event()
    handle = SimpleNamespace(update=lambda content, **options: (shown.append(content), drawn.set()))
    display = SimpleNamespace(HTML=str, display=lambda *given, **options: handle)
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None), display=display)
    monkeypatch.setitem(sys.modules, "IPython", shell)
    show(Status("<b>cost", 0.4), drawn)
    assert shown[0].startswith('<progress value="0.400">') and "&lt;b&gt;cost" in shown[0]
    assert shown[-1] == {"text/plain": ""}


def test_a_function_is_told_of_a_long_compilation(monkeypatch):
    monkeypatch.setattr(progress, "_BEFORE_A_LINE", 0.0)
    monkeypatch.setattr(progress, "_REDRAW", 0.0)
    lines = []
    js.estimate(one_draw(lambda p: js.Weibull(1.2345, p["scale"])), {"scale": 1.0}, progress=lines.append)
    assert lines[0].endswith("s: compiling") and "samples" in lines[-1]


def test_a_refusal_leaves_nothing_drawing():
    with pytest.raises(js.MethodError):
        js.estimate(one_draw(lambda p: js.Bernoulli(p["p"])), {"p": 0.5}, method="ipa")
    assert "jaxsens progress" not in [thread.name for thread in threading.enumerate()]


def test_long_paths_get_few_samples():
    study = js.Study(mm1_queue, js.Steps(5_000_000), {"sojourn": js.Mean("sojourn")})
    result = js.estimate(study, LIGHT)
    assert result.samples <= 64
    assert_close(result["sojourn"].value, 2)


@pytest.mark.slow
def test_loops_and_products_within_a_step_are_counted():
    def slow(outputs, params):
        return jax.lax.fori_loop(0, 300, lambda i, x: jnp.tanh(jnp.eye(50) @ x), jnp.full(50, outputs["x"]))[0]

    study = one_draw(lambda p: js.Normal(0, 1), x=js.Mean(slow))
    assert js.estimate(study, {}).samples < 100_000


def test_the_clock_stops_a_run_whose_work_was_counted_too_low(monkeypatch):
    monkeypatch.setattr("jaxsens.runs.session.PATIENCE", 1e-6)
    result = js.estimate(MM1, LIGHT)
    assert result.samples < 20_000 and "the clock stopped the run" in result.warnings[0]


@pytest.mark.slow
def test_a_search_is_kept_when_time_runs_out_in_its_pilots(monkeypatch):
    runs = []

    def late_run(estimator, session, vector, **options):
        if runs:
            session.started -= 1000
        runs.append(start_run(estimator, session, vector, **options))
        return runs[-1]

    monkeypatch.setattr("jaxsens.optimization.search.start_run", late_run)
    study = js.Study(mm1_queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
    variables = {"mu": {"low": 1.02, "high": 1.03}}  # cycles so long that a warm-up pilot is needed
    best = js.optimize(study, {"lam": 1.0, "mu": 1.02}, minimize="sojourn", variables=variables, method="ipa", batch=64)
    assert len(runs) == 2 and best.solution["mu"] > 1.025


@pytest.mark.slow
def test_the_search_stops_within_a_stage():
    study = js.Study(mm1_queue, js.Steps(100_000), {"cost": js.Mean(lambda o, p: o["sojourn"] + 4 * p["mu"])})
    result = js.optimize(study, LIGHT, minimize="cost", variables={"mu": {"low": 0.6}}, max_seconds=1e-3)
    assert 0 < len(result.history["iteration"]) < 100 and any(
        "ran out of time" in own or "still moving" in own for own in result.warnings
    )
