"""Markov chains against `exact.chain` and closed forms."""

import math

import pytest
from support import CHAIN, TRANSIENT, assert_close, assert_measure, methods_of, mm1_chain

import jaxsens as js


def assert_matches_exact(result, exact, precision=0.02):
    truth = {(row.measure, row.wrt): row.estimate for row in exact.rows}
    for row in result.rows:
        assert_close(row, truth[row.measure, row.wrt], precision)


def repair(p):
    transitions = {
        "fail": js.Transition(lambda x: p["fail"] * (p.get("machines", 5) - x["down"]), {"down": 1}),
        "fix": js.Transition(lambda x: p["fix"] * (x["down"] > 0), {"down": -1}),
    }
    return js.CTMC({"down": 0}, transitions)


def competing(p):
    """Either event uses up the one token, so each switches the other off."""
    transitions = {
        "win": js.Transition(lambda x: p["a"] * x["token"], {"token": -1, "won": 1}),
        "lose": js.Transition(lambda x: p["b"] * x["token"], {"token": -1}),
    }
    return js.CTMC({"token": 1, "won": 0}, transitions)


COMPETING = js.Study(competing, js.Time(2.0), {"won": js.Mean("won")})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd", "auto"])
def test_transient(method):
    result = js.estimate(TRANSIENT, CHAIN, method=method, samples=400_000)
    assert_matches_exact(result, js.exact.chain(TRANSIENT, CHAIN, truncate={"n": 60}))
    if method == "auto":
        assert methods_of(result)["average", "lam"] == "ipa" != methods_of(result)["at_end", "lam"]


@pytest.mark.slow
def test_warmup_and_total():
    study = js.Study(mm1_chain, js.Time(2.0, warmup=1.5), {"area": js.Total("n"), "end": js.Final("n")})
    assert_matches_exact(js.estimate(study, CHAIN, samples=400_000), js.exact.chain(study, CHAIN, truncate={"n": 60}))


@pytest.mark.slow
def test_second_and_mixed_derivatives():
    result = js.estimate(TRANSIENT, CHAIN, order=2, measures="at_end", samples=3_000_000)
    assert [row.wrt for row in result.rows] == [None, "lam", "mu", "lam,lam", "lam,mu", "mu,mu"]
    assert_matches_exact(result, js.exact.chain(TRANSIENT, CHAIN, order=2, truncate={"n": 60}), 0.04)


@pytest.mark.slow
def test_corollary_one_to_fourth_order():
    study = js.Study(
        lambda p: js.mm_infinity(p["lam"], 0.0), js.Time(1.0), {"none": js.Final(lambda o, p: o["n"] == 0)}
    )
    result = js.estimate(study, {"lam": 1.0}, order=4, samples=1_000_000)
    for order in range(5):
        assert_close(result["none"].derivative(*["lam"] * order), (-1) ** order / math.e)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd"])
def test_steady_state(method):
    study, params = js.Study(repair, js.SteadyState(), {"down": js.Mean("down")}), {"fail": 0.5, "fix": 1.5}
    assert_matches_exact(js.estimate(study, params, method=method, rel_error=0.02), js.exact.chain(study, params))


@pytest.mark.slow
def test_a_chain_that_never_empties_regenerates_at_a_common_state():
    study = js.Study(lambda p: js.mm_infinity(p["lam"], p["mu"]), js.SteadyState(), {"n": js.Mean("n")})
    result = js.estimate(study, {"lam": 40.0, "mu": 1.0}, method="lr", rel_error=0.02)
    assert_measure(result["n"], 40, lam=1, mu=-40)
    assert "regeneration cycle" in result.notes[0]


def test_hitting_time():
    horizon = js.Until(lambda outputs, p: outputs["n"] == 0)
    study = js.Study(lambda p: js.mm1(p["lam"], p["mu"], initial=3), horizon, {"time": js.Final("time")})
    result = js.estimate(study, CHAIN, samples=400_000)
    assert_measure(result["time"], 3, lam=3, mu=-3)
    assert "ipa" not in methods_of(result).values()


@pytest.mark.slow
def test_auto_avoids_ipa_where_one_firing_switches_off_another():
    params = {"a": 1.0, "b": 2.0}
    result = js.estimate(COMPETING, params, samples=400_000)  # every path is absorbed
    assert "ipa" not in methods_of(result).values()
    assert_matches_exact(result, js.exact.chain(COMPETING, params))
    with pytest.raises(js.MethodError, match=r"switches off another.*lr"):
        js.estimate(COMPETING, params, method="ipa")


@pytest.mark.slow
def test_compare_catches_the_biased_ipa():
    table = js.compare(COMPETING, {"a": 1.0, "b": 2.0}, methods=["ipa", "lr"], wrt="b", samples=200_000)
    ipa, lr = (row for row in table.rows if row.wrt)
    assert not ipa.extra["valid"] and ipa.extra["verdict"].startswith("biased") and ipa.extra["efficiency"] is None
    assert lr.extra["valid"] and lr.extra["efficiency"] == 1
    assert any("by ipa is biased" in warning for warning in table.warnings)


@pytest.mark.slow
def test_a_rate_of_zero_has_its_derivative():
    params = {"a": 0.0, "b": 2.0}
    result = js.estimate(COMPETING, params, wrt="a", samples=100_000)
    assert methods_of(result) == {("won", "a"): "wd"}
    assert_close(result["won"].grad["a"], (1 - (1 - math.exp(-4)) / 4) / 2)
    with pytest.raises(js.MethodError, match="is zero at these parameters"):
        js.estimate(COMPETING, params, method="lr")


def test_a_negative_rate_names_the_transition_and_the_state():
    study = js.Study(repair, js.Time(50.0), {"down": js.Mean("down")})
    with pytest.raises(js.SimulationError, match=r"'fail' has a negative.*down = 3"):
        js.estimate(study, {"fail": 0.5, "fix": 1.5, "machines": 2.5}, order=0)


def test_running_out_of_events_is_an_error():
    study = js.Study(mm1_chain, js.Time(1e4, max_steps=500), {"n": js.Final("n")})
    with pytest.raises(js.SimulationError, match="had not reached its horizon after 500 steps"):
        js.estimate(study, CHAIN, order=0)


@pytest.mark.slow
def test_an_unstable_chain_is_refused_from_the_run():
    study = js.Study(mm1_chain, js.SteadyState(max_steps=50_000), {"n": js.Mean("n")})
    with pytest.raises(js.UnstableError, match="unstable"):
        js.estimate(study, {"lam": 2.2, "mu": 2.0}, order=0)


def test_time_cannot_be_integrated_as_if_it_were_held():
    study = js.Study(mm1_chain, js.Time(3.0), {"discounted": js.Total(lambda o, p: o["n"] * 0.9 ** o["time"])})
    with pytest.raises(js.InputError, match="changes within a step"):
        js.estimate(study, CHAIN)


def test_invalid_methods_are_refused():
    with pytest.raises(js.MethodError, match="Use method lr"):
        js.estimate(TRANSIENT, CHAIN, method="ipa", measures="at_end")
    with pytest.raises(js.MethodError, match=r"first derivatives only.*lr"):
        js.estimate(TRANSIENT, CHAIN, method="ipa", order=2)
