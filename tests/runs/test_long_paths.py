"""Paths that pass the default limit on steps: those on course go on, and the rest stop."""

import dataclasses
import pickle

import pytest
from support import assert_close, warned

import jaxsens as js
from jaxsens import horizons
from jaxsens.cli import main
from jaxsens.planning import pilots
from jaxsens.runs import rounds, stopping

SMALL_DEFAULT = horizons._DefaultLimit(1024)  # stands in for the real one, which takes seconds to use up


def births(p):
    return js.CTMC({"n": 1}, {"birth": js.Transition(lambda s: p["rate"] * s["n"] ** p["power"], {"n": 1})})


def final_count(time, power, max_steps=SMALL_DEFAULT, **options):
    study = js.Study(births, js.Time(time, max_steps=max_steps), {"n": js.Final("n")})
    return js.estimate(study, {"rate": 1.0, "power": power}, order=0, **{"samples": 200} | options)


def test_only_a_limit_that_was_not_given_is_soft():
    assert js.Time(1.0).max_steps == 2**22 and not js.Time(1.0, max_steps=2**22).is_limit_soft
    assert pickle.loads(pickle.dumps(dataclasses.replace(js.Time(1.0), t=2.0))).is_limit_soft
    assert js.Until(bool, 1.0).is_limit_soft and not js.Until(bool).is_limit_soft


@pytest.mark.slow
def test_a_path_on_course_goes_on_unless_the_limit_was_given():
    assert_close(final_count(20_000.0, 0.0)["n"].value, 20_001)
    with pytest.raises(js.SimulationError, match=r"after 1,024 steps.*--max-steps"):
        final_count(20_000.0, 0.0, max_steps=1024)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd", "fd"])
def test_derivatives_go_on_too(method):
    study = js.Study(births, js.Time(3000.0, max_steps=SMALL_DEFAULT), {"n": js.Final("n")})
    result = js.estimate(study, {"rate": 1.0, "power": 0.0}, wrt="rate", method=method, samples=500)
    assert_close(result["n"].derivative("rate"), 3000, precision=0.2)


@pytest.mark.slow
def test_a_rare_long_path_that_the_pilot_missed_changes_nothing(monkeypatch):
    monkeypatch.setattr(pilots, "HEADROOM", 0)
    extended, roomy = (final_count(920.0, 0.0, limit, samples=20_000) for limit in (SMALL_DEFAULT, 1024 * 64))
    assert extended.rows == roomy.rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "power", "words"),
    [
        (50.0, 2.0, "explodes or stalls"),
        (50.0, 1.0, "explodes or stalls"),
        (1e12, 0.0, r"needs about .*e\+1[12] steps"),
    ],
)
def test_a_path_that_will_not_arrive_stops_at_the_default(time, power, words):
    with pytest.raises(js.SimulationError, match=f"after 1,024 steps: it was at time .*{words}"):
        final_count(time, power)


@pytest.mark.slow
def test_the_flag_sets_the_limit(capsys):
    assert main(["estimate", "mm1_transient", "--order", "0", "--max-steps", "2"]) == 2
    assert "after 2 steps" in capsys.readouterr().err


@pytest.mark.slow
def test_a_default_run_of_a_few_paths_says_how_long_a_useful_one_takes(monkeypatch):
    monkeypatch.setattr(stopping, "DEFAULT_BUDGET", 1e-9)
    monkeypatch.setattr(rounds, "_FIRST_SECONDS", 1e-9)
    assert warned(final_count(100.0, 0.0, samples=None), "only 16 samples. Useful values need 1,000")
    assert not warned(final_count(100.0, 0.0, samples=16), "too small to say")
