"""Reweighting against exact answers."""

import numpy as np
import pytest
from support import CHAIN, LIGHT, MM1, TRANSIENT, assert_close, one_draw

import jaxsens as js

RATES = [1.1, 1.5, 1.9]


def exact_at(**point):
    return js.exact.chain(TRANSIENT, CHAIN | point, order=0, truncate={"n": 60})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "interpolate"}, {"weights": "interpolate", "common_random_numbers": True}],
    ids=["mixture", "independent", "common"],
)
def test_two_runs(options):
    result = js.what_if(TRANSIENT, CHAIN, {"lam": RATES}, {"lam": [1.0, 2.0]}, samples=100_000, **options)
    assert [row.extra["at"] for row in result.rows] == [{"lam": rate} for rate in RATES] * 2
    for row in result.rows:
        assert_close(row, exact_at(**row.extra["at"])[row.measure].value.estimate, 0.01)
        assert 10_000 < row.extra["ess"] <= result.samples == 200_000
    assert not result.warnings


def test_the_mixture_beats_interpolation():
    both = [
        js.what_if(TRANSIENT, CHAIN, {"lam": RATES}, {"lam": [1.0, 2.0]}, samples=100_000, weights=weights)
        for weights in ("mixture", "interpolate")
    ]
    assert sum(row.stderr for row in both[0].rows) < sum(row.stderr for row in both[1].rows)


def test_a_grid_in_steady_state_to_a_precision():
    result = js.what_if(MM1, LIGHT, {"lam": [0.45, 0.52], "mu": [1.0, 1.1]}, rel_error=0.01)
    assert len(result.rows) == 4
    for row in result.rows:
        assert_close(row, 1 / (row.extra["at"]["mu"] - row.extra["at"]["lam"]), 0.006)


def test_a_mixture_in_steady_state():
    (row,) = js.what_if(MM1, LIGHT, {"lam": [0.6]}, {"lam": [0.4, 0.7]}, samples=400_000).rows
    assert_close(row, 2.5, 0.005)


def test_far_points_draw_a_warning():
    result = js.what_if(TRANSIENT, CHAIN, {"lam": [1.1, 6.0]}, measures="at_end", samples=20_000)
    (warning,) = (text for text in result.warnings if "cannot be trusted" in text)
    assert "lam = 6.0" in warning and "lam = 1.1" not in warning


def test_a_support_may_shrink_but_not_grow():
    study = one_draw(lambda p: js.Uniform(0, p["top"]))
    assert_close(js.what_if(study, {"top": 2.0}, {"top": [1.0]}, samples=50_000).rows[0], 0.5)
    with pytest.raises(js.MethodError, match=r"top = 3.*support grows"):
        js.what_if(study, {"top": 2.0}, {"top": [3.0]})


def test_refusals():
    stock = js.Study(lambda p: js.Inventory(p["s"], 3, js.Exponential(1), 1), js.Steps(5), {"cost": js.Mean("cost")})
    with pytest.raises(js.MethodError, match="'s' cannot be reweighted"):
        js.what_if(stock, {"s": 1.0}, {"s": [1.5]})
    with pytest.raises(js.UnstableError, match=r"at lam = 1\.5"):
        js.what_if(MM1, LIGHT, {"lam": [1.5]})
    with pytest.raises(js.InputError, match="Did you mean 'lam'"):
        js.what_if(MM1, LIGHT, {"lamb": [0.4]})
    with pytest.raises(js.InputError, match="exactly two"):
        js.what_if(MM1, LIGHT, {"lam": [0.4]}, weights="interpolate")
    with pytest.raises(js.InputError, match="1 to 2,000 points"):
        js.what_if(MM1, LIGHT, {"lam": np.linspace(0.1, 0.5, 100), "mu": np.linspace(1, 2, 100)})
