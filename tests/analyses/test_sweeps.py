"""`compare` across horizons and parameter values, and its pictures."""

import jax
import numpy as np
import pytest
from support import LIGHT, MM1, assert_close, one_draw, recursion

import jaxsens as js

SUM = recursion(lambda p: {"z": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s + d["z"],) * 2, y=js.Final("y"))
DELAY = one_draw(lambda p: js.Exponential(p["$rate"]))


def slopes(table):
    return [row for row in table.rows if row.wrt]


def test_a_sweep_of_parameters_has_each_points_rows_and_both_pictures(tmp_path):
    rates = [4.0, 1.0, 2.0]
    options = {"methods": ["ipa", "lr"], "samples": 50_000, "histograms": True}
    table = js.compare(DELAY, {"$rate": 9.0}, at={"$rate": rates}, **options)
    assert [(row.extra["at"]["$rate"], row.method) for row in slopes(table)] == [
        (r, m) for r in rates for m in ("ipa", "lr")
    ]
    for row in slopes(table):
        assert_close(row, -1 / row.extra["at"]["$rate"] ** 2)
        assert row.extra["verdict"] == "agrees"
    assert sum(row.extra["efficiency"] == 1 for row in slopes(table)) == 3 and "at $rate" in str(table)
    table.save(tmp_path / "sweep.json")
    loaded = js.load_result(tmp_path / "sweep.json")
    variance, cost = loaded.plot().axes
    assert {variance.get_xscale(), variance.get_yscale(), cost.get_yscale()} == {"log"}
    np.testing.assert_allclose(variance.lines[0].get_xydata(), [[1, 1], [2, 2**-4], [4, 4**-4]], rtol=0.06)
    panels = table.plot_histograms().axes
    assert len(panels) == 6 and 20_000 <= sum(bar.get_height() for bar in panels[0].patches) <= 21_024
    panels[0].figure.savefig(tmp_path / "histograms.png")
    with pytest.raises(js.InputError, match="histograms=True"):
        loaded.plot_histograms()


@pytest.mark.slow
def test_a_sweep_of_horizons_shows_the_score_growing():
    def total(p, key, steps):
        return (p["m"] + jax.random.normal(key, (steps,))).sum()

    table = js.compare(SUM, {"m": 0.5}, methods=["ipa", "lr"], horizons=[2, js.Steps(20)], samples=50_000)
    for row in slopes(table):  # the centred score has the variance 2 n²
        assert_close(row, row.extra["horizon"])
        assert row.extra["variance"] == pytest.approx(2 * row.extra["horizon"] ** 2 * (row.method == "lr"), rel=0.2)
    assert "not drawn where zero" in table.plot().axes[0].get_legend().get_texts()[0].get_text()
    table = js.compare(total, {"m": 0.5}, methods=["ipa", "kernel"], horizons=np.array([3, 30]), samples=100)
    assert [row.estimate for row in slopes(table)] == pytest.approx([3, 3, 30, 30])


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        (MM1, {"horizons": [10, 100]}, "steady state has no length"),
        (MM1, {"horizons": [js.SteadyState()]}, "a positive number, Steps"),
        (MM1, {"horizons": 10}, "a list of 1 to 50"),
        (MM1, {"horizons": [js.Steps(3), js.Steps(3)]}, "its own length"),
        (MM1, {"horizons": [10], "at": {"lam": [0.1]}}, "not both"),
        (MM1, {"at": {"lam": np.linspace(0.1, 0.5, 51)}}, "1 to 50 points"),
        (MM1, {"at": {"lam": [0.5, 2.0]}}, "at lam = 2.0"),
        (lambda p, key: p["lam"], {"horizons": [1, 2]}, "third argument"),
    ],
)
def test_a_bad_sweep_is_refused(study, options, words):
    with pytest.raises(js.JaxsensError, match=words):
        js.compare(study, LIGHT, **options)
