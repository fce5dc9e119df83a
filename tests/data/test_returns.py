"""Price files. A fitted value may be 4.5 standard errors off, a false alarm once in 100,000."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsens as js

PRICES = pd.DataFrame(
    {"OLD": [10.5, 11.0, 12.1, 9.68, 12.1], "NEW": [np.nan, 20.0, 25.0, 20.0, 21.0]},
    pd.date_range("2024-01-29", periods=5, name="date"),
)
RETURNS = [[0.1, 0.25], [-0.2, -0.2], [0.25, 0.05]]
SAVED = {
    "clean": PRICES.to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "european": PRICES.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", index_label="Tag"),
    "american": PRICES.to_csv(date_format="%m/%d/%y", index_label="As of", float_format="$%.2f"),
    "month names": PRICES.to_csv(date_format="%b %d, %Y", index_label=""),
    "compact dates": PRICES[::-1].to_csv(date_format="%Y%m%d", index_label="when"),
    "serial dates": PRICES.set_axis(range(45320, 45325)).to_csv(index_label="Date"),
    "row counter and remarks": PRICES.reset_index().assign(note="ok").to_csv(),
    "title": "Closing prices\n\n" + PRICES.to_csv(na_rep="#N/A"),
    "three header rows": "Price,Close,Close\nTicker,OLD,NEW\nDate,,\n" + PRICES.to_csv(header=False),
}


@pytest.mark.parametrize("variant", SAVED)
def test_every_way_of_saving_gives_the_same_returns(tmp_path, variant):
    (tmp_path / "p.csv").write_text(SAVED[variant])
    read = js.read_returns(tmp_path / "p.csv")
    assert read.assets == ("OLD", "NEW")
    np.testing.assert_allclose(read.returns, RETURNS)
    assert "3 rows of returns, from 2024-01-30 to 2024-02-02" in read.warnings[-1]
    assert any("missing for NEW (1 row)" in warning for warning in read.warnings)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(5)))
def test_the_order_of_dated_rows_does_not_matter(order):
    read = js.read_returns(PRICES.iloc[order])
    assert isinstance(read.law, js.Empirical)
    np.testing.assert_allclose(read.law.values, RETURNS)


def test_choosing_assets_keeps_their_longer_history():
    assert js.read_returns(PRICES, assets=["old"]).returns.shape == (4, 1)


def test_numbers_as_tickers(tmp_path):
    PRICES.set_axis(["7203", "6758"], axis=1).to_csv(tmp_path / "p.csv")
    assert js.read_returns(tmp_path / "p.csv").assets == ("7203", "6758")


def test_returns_may_be_percentages():
    read = js.read_returns(pd.DataFrame({"a": ["1.5%", "-2%"]}), kind="returns")
    np.testing.assert_allclose(read.returns, [[0.015], [-0.02]])


def test_a_gap_is_refused_or_left_out_with_notice():
    prices = pd.DataFrame({"a": [1, 1.1, np.nan, 1.5, 1.2], "b": [1.0] * 5})
    with pytest.raises(js.InputError, match=r"row 3, column 'a'.*gap"):
        js.read_returns(prices)
    read = js.read_returns(prices, gaps="drop")
    np.testing.assert_allclose(read.returns[:, 0], [0.1, -0.2])
    assert any("rows 3, 4" in warning for warning in read.warnings)


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (PRICES.replace(25.0, 0.0), {}, "row 3, column 'NEW'.*not a positive price"),
        (PRICES.iloc[[0, 1, 2, 2, 3]], {}, "also on row 3"),
        (PRICES[:3], {}, "at least 2"),
        (PRICES.diff(), {"kind": "returns"}, "loses more than everything"),
        (PRICES, {"fit": "normal"}, "too few to fit"),
        (PRICES, {"fit": "student"}, "unknown fit option"),
        (PRICES, {"assets": ["OLF"]}, "Did you mean 'OLD'"),
        (PRICES, {"assets": ["OLD", "old"]}, "only once"),
        (PRICES.assign(Open=1.0, High=1.0, Low=1.0), {}, "of one asset"),
    ],
)
def test_refusals(prices, options, message):
    with pytest.raises(js.InputError, match=message):
        js.read_returns(prices, **options)


def test_likely_slips_draw_a_warning():
    split = pd.DataFrame({"a": [100, 101, 100, 50.2, 51, 50.5]})
    assert any("unadjusted split" in warning and "row 4" in warning for warning in js.read_returns(split).warnings)
    assert any("oldest to newest" in warning for warning in js.read_returns(split).warnings)
    assert any("holds prices" in warning for warning in js.read_returns(PRICES, kind="returns").warnings)


def test_fits_recover_the_law_even_with_cash():
    rng, rows, df = np.random.default_rng(0), 20_000, 6.0
    scale = 1e-4 * np.array([[1.0, 0.5], [0.5, 2.0]])
    draws = rng.multivariate_normal([0, 0], scale, rows) * np.sqrt(df / rng.chisquare(df, (rows, 1)))
    frame = pd.DataFrame(draws, columns=["a", "b"]).assign(cash=0.001)
    normal, student = (js.read_returns(frame, kind="returns", fit=fit).law for fit in ("normal", "t"))
    np.testing.assert_allclose(normal.cov, np.cov(frame.T), atol=1e-15)
    np.testing.assert_allclose(student.mean, frame.mean())
    # At this size the standard errors are below 0.2 for df, and 2.5% for each entry of the scale.
    assert abs(student.df - df) < 4.5 * 0.2
    np.testing.assert_allclose(student.scale[:2, :2], scale, rtol=4.5 * 0.025)
