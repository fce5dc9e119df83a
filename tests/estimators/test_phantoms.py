"""Phantoms that rejoin, and differences that are coupled by rates."""

import pytest
from support import CHAIN, assert_close, assert_measure, methods_of, mm1_chain

import jaxsens as js


def variance(row, result):
    return row.stderr**2 * result.samples


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 32])
def test_sampling_the_decisions_adds_no_bias(slots):
    study = js.Study(mm1_chain, js.Time(20.0), {"n": js.Final("n"), "average": js.Mean("n")})
    result = js.estimate(study, CHAIN, method=js.WD(slots), samples=200_000)
    for row, exact in zip(result.rows, js.exact.chain(study, CHAIN, truncate={"n": 80}).rows, strict=True):
        assert_close(row, exact.estimate)


@pytest.mark.slow
def test_auto_takes_phantoms_on_a_long_path():
    result = js.estimate(js.Study(mm1_chain, js.Time(500.0), {"n": js.Final("n")}), CHAIN, samples=20_000)
    assert set(methods_of(result).values()) == {"wd"}
    assert_measure(result["n"], 1.0, 0.05, lam=2.0, mu=-1.0)


def feedback(p):
    station = js.Station(js.Exponential(p["mu"]), interarrival=js.Exponential(p["lam"]), routing={"shop": p["again"]})
    return js.Network({"shop": station})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wd", "spa"])
def test_a_network_in_steady_state(method):
    """One station of load ρ = lam / (mu (1 - again)) = 1/2, which holds ρ / (1 - ρ)."""
    study = js.Study(feedback, js.SteadyState(), {"number": js.Mean("shop.number")})
    result = js.estimate(study, {"lam": 0.4, "mu": 1.0, "again": 0.2}, method=method, samples=300_000)
    assert_measure(result["number"], 1.0, 0.03, lam=5.0, mu=-2.0, again=2.5)


class Fading(js.Model):
    """No state comes twice. A shock comes in some steps, and only those use its stream."""

    p: dict

    def init(self):
        return 0.0

    def draws(self, level):
        return {"hit": js.Bernoulli(self.p["q"]), "size": lambda d: js.When(d["hit"] > 0, js.Exponential(self.p["r"]))}

    def step(self, level, draws):
        level = level / 2 + draws["hit"] * draws["size"]
        return level, {"level": level}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wd", "spa"])
def test_draws_on_demand_in_batches(method):
    study = js.Study(Fading, js.SteadyState(), {"level": js.Mean("level")})
    result = js.estimate(study, {"q": 0.3, "r": 2.0}, method=method, samples=4000)
    assert "batch" in " ".join(result.notes)
    assert_measure(result["level"], 0.3, 0.03, q=1.0, r=-0.15)


def test_differences_on_a_chain_are_coupled_by_rates():
    """n is Poisson with mean 10 (1 - exp(-30 d)) / d. Coupled so, the two paths seldom differ by over one."""

    def chain(p):
        transitions = {"in": js.Transition(10.0, {"n": 1}), "out": js.Transition(lambda x: p["d"] * x["n"], {"n": -1})}
        return js.CTMC({"n": 0}, transitions)

    study = js.Study(chain, js.Time(30.0), {"n": js.Final("n")})
    result = js.estimate(study, {"d": 1.0}, method=js.FD(0.01), samples=50_000)
    gap = 10 / 0.99 - 10 / 1.01
    assert_close(result.rows[1], -gap / 0.02)
    assert variance(result.rows[1], result) == pytest.approx(gap * (1 - gap) / 0.02**2, rel=0.1)
