"""The likelihood ratio with a chain's surprises as controls."""

import jax
import numpy as np
import pytest
import scipy.stats
from support import assert_all_close, assert_close, methods_of, mm1_chain

import jaxsens as js
from jaxsens.estimators.martingale_controls import ControlledLR, _of_followers
from jaxsens.planning import policy


def gene(p):
    transitions = {
        "transcribe": js.Transition(2.0, {"mrna": 1}),
        "translate": js.Transition(lambda x: 10 * x["mrna"], {"protein": 1}),
        "mrna decays": js.Transition(lambda x: p["decay"] * x["mrna"], {"mrna": -1}),
        "protein decays": js.Transition(lambda x: 1.0 * x["protein"], {"protein": -1}),
    }
    return js.CTMC({"mrna": 0, "protein": 0}, transitions)


def mean_protein(decay, time):
    slow, fast = np.exp(-decay * time), np.exp(-time)
    return 20 / decay * (1 - fast - (slow - fast) / (1 - decay))


GENE = js.Study(gene, js.Time(20.0), {"protein": js.Final("protein")})
SLOPE = (mean_protein(0.250001, 20.0) - mean_protein(0.249999, 20.0)) / 2e-6


@pytest.mark.slow
def test_auto_takes_it_on_a_long_path_for_a_fraction_of_the_variance():
    found, plain = (js.estimate(GENE, {"decay": 0.25}, method=own, samples=8000) for own in ("auto", "lr"))
    assert set(methods_of(found).values()) == {"lr"} and "counts of the chain's transitions" in found.notes[0]
    assert_close(found["protein"].grad["decay"], SLOPE, 0.006)
    assert found["protein"].grad["decay"].stderr < plain["protein"].grad["decay"].stderr / 4
    assert found["protein"].value.estimate == pytest.approx(plain["protein"].value.estimate)


@pytest.mark.slow
def test_xla_gives_the_same_numbers():
    options = {"method": ControlledLR(), "samples": 256, "precision": "float64"}
    ours, theirs = (js.estimate(GENE, {"decay": 0.25}, compiler=own, **options).rows[1] for own in ("llvm", "xla"))
    assert (ours.estimate, ours.stderr) == pytest.approx((theirs.estimate, theirs.stderr), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["independent", "antithetic"])
def test_every_kind_of_measure_is_right_beside_it(sampling):
    """The chain is far from linear, a step often spans several stretches, and the times differ by measure."""
    measures = {
        "level": js.Final("n", times=[0.0, 0.5, 4.0]),
        "spread": js.StdDev("n", when="final"),
        "empty": js.Probability("n", at_most=0, when="final", times=[2.0, 4.0]),
        "cost": js.Final(lambda x, p: p["mu"] * x["n"] ** 2),
        "average": js.Mean("n"),
    }
    study, params = js.Study(mm1_chain, js.Time(6.0), measures), {"lam": 1.5, "mu": 2.0}
    found = js.estimate(study, params, method=ControlledLR(), samples=100_000, sampling=sampling)
    exact = js.exact.chain(study, params, truncate={"n": 60})
    for name in measures:
        for wrt in params:
            assert_all_close(found[name].grad[wrt], exact[name].grad[wrt].estimate, 0.04)


@pytest.mark.slow
def test_its_intervals_cover_where_the_output_is_the_score():
    """Nearly all the error then comes from fitting, which two groups that used each other would understate."""
    births = js.Study(
        lambda p: js.CTMC({"n": 0}, {"birth": js.Transition(p["rate"], {"n": 1})}), js.Time(50.0), {"n": js.Final("n")}
    )
    rows = [js.estimate(births, {"rate": 1.0}, method=ControlledLR(), samples=1000, seed=i).rows[1] for i in range(300)]
    scores = np.array([(row.estimate - 50) / row.stderr for row in rows])
    low, high = scipy.stats.chi2.ppf([1e-4, 1 - 1e-4], 300)
    assert low < (scores**2).sum() < high and np.median([row.stderr for row in rows]) < 1.5


@pytest.mark.parametrize("count", [2, 7, 32])
def test_no_two_groups_use_each_other(count):
    uses = _of_followers(np.eye(count))
    assert not (uses * uses.T).any() and (uses.sum(1) == (count - 1) // 2).all()


def test_a_checkpoint_keeps_the_method_that_it_began_with(tmp_path, monkeypatch):
    def run(samples):
        return js.estimate(GENE, {"decay": 0.25}, samples=samples, checkpoint=tmp_path / "saved", audit=False)

    with monkeypatch.context() as patched:
        patched.setattr(policy, "CONTROLS_LONG_PATH", float("inf"))
        assert not run(2000).notes
    assert not (resumed := run(4000)).notes and resumed.samples == 4000


@pytest.mark.slow
def test_a_traced_function_does_without_it():
    mean = js.expectation(GENE, samples=4000, at={"decay": 0.25})
    slope = jax.grad(lambda decay: mean({"decay": decay}, jax.random.key(0))["protein"])(0.25)
    assert slope == pytest.approx(SLOPE, abs=4.5 * 13)  # the plain likelihood ratio's standard error
