"""Price files in the shapes that data vendors and libraries give them."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxsens as js

DAYS = pd.bdate_range("2024-01-29", periods=4, name="Date")
CLOSE = pd.DataFrame({"AAA": [100, 110, 99, 99.99], "LOW": [50, 49, 53.9, 53.9]}, DAYS)
RETURNS = np.array([[0.1, -0.02], [-0.1, 0.1], [0.01, 0.0]])
TILT = np.array([[1.01], [1.02], [1.03], [1.04]])  # gives every other field other returns
FIELDS = {
    "Open": CLOSE * TILT,
    "High": CLOSE * TILT**3,
    "Low": CLOSE / TILT,
    "Close": CLOSE * TILT**2,
    "Adj Close": CLOSE,
    "Volume": (CLOSE * TILT**9 * 1000).round(),
}
DOWNLOAD = pd.concat(FIELDS, axis=1, names=["Price", "Ticker"])
BY_TICKER = DOWNLOAD.swaplevel(axis=1).sort_index(axis=1)
ONE = BY_TICKER["AAA"].rename_axis(columns=None)
LONG = pd.concat({name: BY_TICKER[name] for name in CLOSE}, names=["Symbol"]).reset_index().rename_axis(columns=None)
FRENCH = """This file was made up, using the 202412 database.
It holds returns, in percent, for two portfolios, which are formed at the end of June.
Missing data are indicated by -99.99 or -999.

  Average Value Weighted Returns -- Monthly
,<= 0,Lo 30,Hi 30
192607, -99.99,   1.45, -99.99
192608, -99.99,  -3.20,   0.40
192609,   -999,   0.70,   1.10

  Annual Returns: January-December
,<= 0,Lo 30,Hi 30
  1927, -99.99,  24.10,  12.20

Copyright 2024 A. Professor
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "p.csv").write_text(text)
        return js.read_returns(tmp_path / "p.csv", **options)

    return from_text


def assert_reads(history, assets, returns=RETURNS, *words):
    assert history.assets == tuple(assets)
    np.testing.assert_allclose(history.returns, returns, atol=1e-12)
    for word in words:
        assert word in " ".join(history.warnings)


def saved_as(frame, form, folder):
    if form != "frame":
        getattr(frame, f"to_{form}")(folder / "p.xlsx")  # the content decides
    return frame if form == "frame" else folder / "p.xlsx"


@pytest.mark.parametrize("form", ["frame", "csv", "excel", "parquet"])
@pytest.mark.parametrize(
    "frame",
    [
        DOWNLOAD,
        BY_TICKER,
        DOWNLOAD.rename_axis(columns=[None, None]),
        BY_TICKER.rename_axis(index=None, columns=[None, None]),
        DOWNLOAD.reset_index(),
        DOWNLOAD.drop(columns="Close").rename(columns={"Adj Close": "Close"}),
        DOWNLOAD[["Adj Close"]],
        DOWNLOAD.tz_localize("America/New_York").rename(index=str),
        LONG,
        LONG.set_index(["Date", "Symbol"]).sort_index().reset_index()[::-1],
    ],
)
def test_downloads_give_the_adjusted_close_of_each_ticker(frame, form, tmp_path):
    history = js.read_returns(saved_as(frame, form, tmp_path), assets=None if "Symbol" not in frame else list(CLOSE))
    assert_reads(history, CLOSE, RETURNS, "Close'", "2024-01-29 to 2024-02-01")


@pytest.mark.parametrize("form", ["frame", "csv", "excel"])
@pytest.mark.parametrize("frame", [DOWNLOAD, BY_TICKER])
@pytest.mark.parametrize("tickers", [["7203.T", "0700.HK"], ["OPEN", "LOW"], ["^GSPC"], list("ABCDEFGH")])
def test_any_tickers_in_a_download(frame, tickers, form, tmp_path):
    level = frame.columns.names.index("Ticker")
    wide = pd.concat(dict.fromkeys(tickers, ONE), axis=1, names=["Ticker", "Price"])
    wide = wide.swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False) if level else wide
    history = js.read_returns(saved_as(wide, form, tmp_path), date="Date")
    assert sorted(history.assets) == sorted(tickers)
    np.testing.assert_allclose(history.returns, RETURNS[:, [0] * len(tickers)])


@pytest.mark.parametrize("form", ["{t}.{f}", "{t}_{f}", "{f}_{t}", "{f} {t}", "{t}{f}", "('{f}', '{t}')", "{f} ({t})"])
def test_ticker_and_field_in_one_name(form):
    flat = DOWNLOAD.set_axis([form.format(f=field, t=ticker) for field, ticker in DOWNLOAD], axis=1)
    assert_reads(js.read_returns(flat), CLOSE, RETURNS, "'Adj Close' for AAA, LOW", "Volume")
    assert_reads(js.read_returns(flat, assets=["LOW"]), ["LOW"], RETURNS[:, 1:])
    column = form.format(f="Open", t="AAA")
    assert_reads(js.read_returns(flat, assets=[column]), [column], FIELDS["Open"][["AAA"]].pct_change()[1:])


def test_r_writes_row_names_without_a_heading(read):
    names = '"BRK.B.Close" "BRK.B.Volume" "BRK.B.Adjusted"\n'
    rows = "".join(f'"{day:%F}" 1.5 300 {price}\n' for day, price in CLOSE["AAA"].items())
    assert_reads(read(names + rows), ["BRK.B"], RETURNS[:, :1])


@pytest.mark.parametrize(
    ("header", "row", "asset"),
    [
        ("Date,Close,Volume", "{d:%F},{p},{v}", "Close"),
        ("Date,Open,High,Low,Close,Adj Close,Volume", "{d:%F},{v},{v},{v},{v},{p},{v}", "Adj Close"),
        ("Date,Open,Close,Volume,Dividends,Stock Splits", "{d:%F} 00:00:00-05:00,{v},{p},{v},0.0,0.0", "Close"),
        ("Date,Close/Last,Volume,Open,High,Low", "{d:%m/%d/%Y},${p},{v},${v},${v},${v}", "Close/Last"),
        ("timestamp,close,adjusted_close,split_coefficient", "{d:%F},{v},{p},1.0", "adjusted_close"),
        ("date,1. open,4. close,5. volume", "{d:%F},{v},{p},{v}", "4. close"),
        ("Date,Price,Open,Vol.,Change %", '"{d:%b %d, %Y}",{p},{v},1.2M,0.5%', "Price"),
        ("Data,Otwarcie,Zamkniecie,Wolumen", "{d:%F},{v},{p},{v}", "Zamkniecie"),
        ("<TICKER>,<PER>,<DATE>,<TIME>,<LOW>,<CLOSE>,<VOL>", "A.US,D,{d:%Y%m%d},000000,{v},{p},{v}", "A.US"),
        ("<DATE>,<TIME>,<LOW>,<CLOSE>", "20240129,09{d.day_of_year}00,{v},{p}", "<CLOSE>"),
        ("Date,Symbol,Prev Close,Last,Close,VWAP", "{d:%F},NA,{v},{v},{p},{v}", "NA"),
        ("Open time,Open,Close,Close time,Trades", "{s}000,{v},{p},{s}999,{v}", "Close"),
        ("date,year,month,gold", "{d:%F},2024,{d.month},{p}", "gold"),
        ("year,month,day,gold", "2024,{d.month},{d.day},{p}", "gold"),
    ],
)
def test_the_file_of_one_asset(read, header, row, asset):
    cells = [{"d": d, "p": p, "v": 100 + d.day_of_year, "s": int(d.timestamp())} for d, p in CLOSE["AAA"].items()]
    history = read("\n".join([header, *(row.format(**cell) for cell in reversed(cells))]))
    assert_reads(history, [asset], RETURNS[:, :1], "from 2024-01-29")


@pytest.mark.parametrize(
    "names",
    [["LOW", "OPEN"], ["DAY", "TIME"], ["High Yield", "Low Vol"], ["Gold Price", "Close Brothers"], ["Close", "LOW"]],
)
def test_tickers_that_look_like_fields_are_assets(names):
    assert_reads(js.read_returns(CLOSE.set_axis(names, axis=1).rename_axis(None)), names)


def test_volumes_in_a_wide_table_are_left_out():
    assert_reads(js.read_returns(CLOSE.assign(Volume=5, AAA_Volume=7)), CLOSE, RETURNS, "'AAA_Volume' is a volume")


@pytest.mark.parametrize("frame", [DOWNLOAD, BY_TICKER, LONG])
@pytest.mark.parametrize("form", ["frame", "csv"])
def test_assets_name_tickers_or_a_field(frame, form, tmp_path):
    source = saved_as(frame, form, tmp_path)
    assert_reads(js.read_returns(source, assets=["LOW", "aaa"]), ["LOW", "AAA"], RETURNS[:, ::-1])
    assert_reads(js.read_returns(source, assets=["Low"]), CLOSE, FIELDS["Low"].pct_change()[1:])
    with pytest.raises(js.InputError, match="Did you mean 'AAA'"):
        js.read_returns(source, assets=["AAB"])


def test_a_ticker_whose_download_failed_is_named():
    failed = DOWNLOAD.copy()
    failed.loc[:, (slice(None), "LOW")] = np.nan
    assert_reads(js.read_returns(failed), ["AAA"], RETURNS[:, :1], "no close for LOW")


def test_fields_in_an_unknown_language_draw_a_warning():
    close = 100 + np.arange(8.0)
    bars = pd.DataFrame({"avaus": close + [0.5, -0.5] * 4, "ylin": close + 1, "alin": close - 1, "loppu": close})
    assert "of one asset" in " ".join(js.read_returns(bars).warnings)


def test_long_tables(read):
    tidy = CLOSE.melt(ignore_index=False, var_name="firm", value_name="level")
    assert_reads(read(tidy.to_csv(date_format="%b %d %Y")), CLOSE)
    assert_reads(js.read_returns(tidy[1:]), CLOSE, RETURNS[1:], "missing for AAA (1 row)")
    assert_reads(js.read_returns(tidy.iloc[[0, *range(8)]]), CLOSE, RETURNS, "repeats of an earlier row: row 2")
    with pytest.raises(js.InputError, match=r"2024-01-30, which another asset has on row 5, is a gap .* of AAA"):
        js.read_returns(tidy.iloc[[0, *range(2, 8)]])
    with pytest.raises(js.InputError, match=r"row 9, column 'Adj Close'.*differs from row 1"):
        js.read_returns(pd.concat([LONG, LONG[:1].assign(**{"Adj Close": 1.0})]))
    with pytest.raises(js.InputError, match="gap"):
        js.read_returns(LONG[:4].assign(Symbol=list("ABAB")))
    with pytest.raises(js.InputError, match="no dates to match"):
        js.read_returns(LONG.drop(columns="Date"))
    with pytest.raises(js.InputError, match="name one in the assets option"):
        js.read_returns(tidy.assign(other=2.5))


def test_crsp(read):
    text = """PERMNO,date,TICKER,PRC,VOL,RET,CFACPR,sprtrn
10001,20240129,OLD,200,5,C,2,0.01
10001,20240130,OLD,-220,0,0.1,2,0.02
10001,20240131,AAA,99,7,-0.1,1,0.03
10001,20240201,AAA,99.99,8,0.01,1,0.04
10002,20240129,LOW,50,5,-66.0,1,0.01
10002,20240130,LOW,49,6,-0.02,1,0.02
10002,20240131,LOW,53.9,7,0.1,1,0.03
10002,20240201,,53.9,8,0,1,0.04
"""
    assert_reads(read(text), CLOSE, RETURNS, "midpoint", "divided by 'CFACPR'")
    assert_reads(read(text, kind="returns"), CLOSE, RETURNS, "-66 on line 6")
    assert_reads(read(text, kind="returns", assets=["10002"]), ["LOW"], RETURNS[:, 1:])


def test_percent_with_codes_and_a_second_table(read, tmp_path):
    expected = [[-0.032, 0.004], [0.007, 0.011]]
    words = ("first table", "lines 11 to 15", "-999 and -99.99", "no values for '<= 0'", "from 1926-08-01")
    assert_reads(read(FRENCH, kind="percent"), ["Lo 30", "Hi 30"], expected, *words)
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("p.CSV", FRENCH)
    assert_reads(js.read_returns(tmp_path / "p.zip", kind="percent"), ["Lo 30", "Hi 30"], expected)
    for kind in ("prices", "returns"):
        with pytest.raises(js.InputError, match='kind="percent"'):
            read(FRENCH, kind=kind)


def test_one_factor_below_prose_with_commas(read):
    prose = "".join(FRENCH.splitlines(keepends=True)[:4])
    history = read(prose + ",Mom   \n19261103,  0.56\n19261104, -1.50\n\nCopyright 2024 A. Professor\n", kind="percent")
    assert_reads(history, ["Mom"], [[0.0056], [-0.015]], "line 9 ('Copyright")


def test_a_table_aligned_with_spaces(read):
    aligned = FRENCH.replace(",<= 0,Lo 30,Hi 30", "    A   B   C").replace(",  ", "   ").replace(", -", "  -")
    assert_reads(read(aligned, kind="percent"), "BC", [[-0.032, 0.004], [0.007, 0.011]], "first table")


def test_percent_is_divided_once(read):
    assert_reads(read("a,b\n1.5%,2\n-2%,3\n", kind="percent"), "ab", [[0.015, 0.02], [-0.02, 0.03]])
    assert 'kind="returns"' in " ".join(read("a\n0.01\n-0.02\n", kind="percent").warnings)


def test_percent_in_a_config(tmp_path):
    (tmp_path / "p.csv").write_text("a\n2\n2\n")
    (tmp_path / "c.toml").write_text(
        '[model]\nkind = "portfolio"\nreturns = { percent = "p.csv" }\n'
        '[horizon]\nsteps = 1\n[measures]\ngain = { mean = "gain" }\n'
    )
    study, params = js.load(tmp_path / "c.toml")
    np.testing.assert_allclose(study.model(params).returns.values, 0.02, rtol=1e-6)


@pytest.mark.parametrize("mark", [".", "", "null"])
def test_a_holiday_in_one_daily_series(read, mark):
    text = f"DATE,IDX\n2024-01-12,100\n2024-01-15,{mark}\n2024-01-16,110\n2024-01-17,99\n"
    assert_reads(read(text), ["IDX"], [[0.1], [-0.1]], "line 3: left out, as for a holiday")
    with pytest.raises(js.InputError, match=r"line 3.*gap"):
        read(text.replace("2024-01-1", "2024-0"))


@pytest.mark.parametrize(
    "dates",
    [
        "200501 200502 200503 200504",
        "Jan-05 Feb-05 Mar-05 Apr-05",
        "2005M01 2005M02 2005M03 2005M04",
        "2005Q1 2005Q2 2005Q3 2005Q4",
        "2005.01 2005.09 2005.1 2005.11",
        "2005 2005.0833 2005.1667 2005.25",
    ],
)
def test_months(read, dates):
    history = read(CLOSE.set_axis(dates.split())[::-1].to_csv(index_label="time"))
    assert_reads(history, CLOSE, RETURNS, "from 2005-01-01 to 2005-")


def test_six_digits_that_may_be_days_are_not_taken_for_months(read):
    text = CLOSE.set_axis(["200102", "200103", "200106", "200107"]).to_csv(index_label="date")
    with pytest.raises(js.InputError, match="date order"):
        read(text)
    assert_reads(read(text, date_order="ymd"), CLOSE, RETURNS, "from 2020-01-02")


def test_hours_keep_their_order_when_the_clocks_go_back():
    hours = pd.date_range("2024-11-03 04:00Z", periods=4, freq="h").tz_convert("America/New_York")
    assert_reads(js.read_returns(CLOSE.set_axis(hours.strftime("%F %T %Z"))), CLOSE)


def test_blank_lines_between_the_headings(read):
    assert_reads(read(DOWNLOAD.to_csv().replace("\n", "\n\n")), CLOSE)


def test_digits_are_dates_in_any_column():
    assert_reads(js.read_returns(CLOSE.reset_index(drop=True).assign(ym=range(202401, 202405))), CLOSE)
    assert_reads(js.read_returns(CLOSE.set_axis(range(202401, 202405))[::-1]), CLOSE)


def test_a_series():
    assert_reads(js.read_returns(CLOSE["AAA"]), ["AAA"], RETURNS[:, :1])


UNITS = [
    ",-,-", "-,-,-", ",-", ",--,n/a", ",–,—", ",[-],USD", ",USD,EUR", "yyyy-mm-dd,$,€", ",2015=100,2015=100",
    "ISO 8601,USD/100,EUR per 1000", ",USD'000,USD/m3", ",USD,USD\n-,-,-", "---,---,---\nyyyy-mm-dd,USD,EUR",
]  # fmt: skip


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("first", ["Date", "Stichtag", ""])
@pytest.mark.parametrize("units", UNITS)
def test_a_row_of_units_is_skipped_and_reported(read, units, first, separator):
    text = f"{first},AAA,LOW\n{units}\n{CLOSE.to_csv(header=False)}".replace(",", separator)
    lines = "lines 2, 3" if "\n" in units else "line 2"
    assert_reads(read(text), CLOSE, RETURNS, f"names are on line 1; the headings on {lines} are not data")


def test_data_and_names_are_not_taken_for_units(read):
    rows = CLOSE.to_csv(header=False)
    assert_reads(read(f"Date,AAA,LOW\n2024-01-26,-,-\n{rows}"), CLOSE, RETURNS, "No asset has a value on line 2")
    assert_reads(read(f"Exchange rates\n,USD,EUR\n{rows}"), ["USD", "EUR"])
    assert_reads(read(f"Source,ECB,daily\nDate,USD,EUR\n{rows}"), ["USD", "EUR"])
    for row in (",99,-", ",100 USD,100 USD", ",1/100,-"):
        with pytest.raises(js.InputError, match="line 2"):
            read(f"Date,AAA,LOW\n{row}\n{rows}")
