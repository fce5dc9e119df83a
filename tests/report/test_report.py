import csv
import io
import math
import sys
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text

from jaxsens import InputError, load_result
from jaxsens.report.plots import MAX_PATHS
from jaxsens.report.tables import to_csv, to_html, to_text
from jaxsens.report.words import to_precision
from jaxsens.report.workbook import to_xlsx
from jaxsens.results import Comparison, Optimum, Paths, Result, Row, WhatIf

RAN = {"samples": 2_000_000, "steps": 4_000_123, "seconds": 0.0512, "compile_seconds": 0.93, "seed": 0}
HOSTILE = "=[bold]<b>$\\oops{$\x1b[2J"


def row(measure, wrt, estimate, stderr, method="ipa", **extra):
    return Row(measure, wrt, method, estimate, stderr, estimate - 1.96 * stderr, estimate + 1.96 * stderr, extra)


def estimated(name="sojourn"):
    rows = (row(name, None, 2.2512345, 0.0031), row(name, "lam", 5.0124, 0.021), row(name, "w[1]", -14.2468, 1.3, "lr"))
    return Result(rows=rows, labels={"w": ["cash", "bonds"]}, warnings=("too short",), notes=("by cycles",), **RAN)


def compared(name="cost"):
    def line(method, estimate, stderr, efficiency, wrt):
        valid = method != "ipa"
        extra = {"valid": valid, "variance": 2e6 * stderr**2, "seconds": 0.123, "efficiency": efficiency}
        extra |= {"bias_z": None if valid else -81.26, "verdict": "agrees" if valid else "biased"}
        return row(name, wrt, estimate, stderr, method, **extra)

    lines = [("ipa", 0.81, 0.004, None), ("spa", 1.323, 0.005, 1.0), ("fd", 1.30, 0.04, 57.3)]
    return Comparison(rows=tuple(line(*x, wrt) for wrt in "sS" for x in lines), skipped={"lr": "it jumps"}, **RAN)


def predicted(name="at_end", mus=(2.0, 3.0)):
    points = [{"mu": mu, "lam": lam} for mu in mus for lam in (1.1, 1.5, 1.3, 1.9)]
    rows = [row(name, None, p["lam"] ** 2 / p["mu"], 0.01 * p["lam"] ** 2, "lr", at=p, ess=12345.6) for p in points]
    return WhatIf(rows=tuple(rows), simulated=({"lam": 1.0}, {"lam": 2.0}), **RAN)


def optimised(name="expected", size=2):
    steps = np.arange(60)
    fading = np.exp(-steps / 10)
    history = {
        "iteration": steps.tolist(),
        "variables": {f"w[{i}]": (fading / size + (1 - fading) * 0.5 ** (i + 1)).tolist() for i in range(size)},
        "measures": {name: (0.06 + 0.02 * fading).tolist(), "shortfall": (0.05 + 0.1 * fading).tolist()},
    }
    return Optimum(
        rows=(row(name, None, 0.0601, 0.0002), row("shortfall", None, 0.0497, 0.0004)),
        solution={"w": [0.625, 0.375]},
        labels={"w": ["cash", f"_{name}"]},
        verdict="The constraint holds.",
        objective={"maximize": name},
        constraints=({"measure": "shortfall", "at_most": 0.05, "status": "met"},),
        history=history,
        **RAN,
    )


KINDS = [estimated, compared, predicted, optimised]


def paths_of(time=None, held=(), **outputs):
    return Paths(outputs, time, frozenset(held))


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def cells(result):
    return list(csv.DictReader(io.StringIO(to_csv(result))))


def test_the_table():
    assert to_text(estimated()).splitlines() == [
        "quantity                    method  estimate  std. error  95% interval",
        "--------------------------  ------  --------  ----------  ----------------",
        "sojourn                     ipa       2.2512      0.0031  [2.2452, 2.2573]",
        "d sojourn / d lam           ipa       5.012       0.021   [4.971, 5.054]",
        "d sojourn / d w[1] (bonds)  lr      -14.2         1.3     [-16.8, -11.7]",
        "",
        "2,000,000 samples, 4,000,123 steps, in 0.051 s on cpu, after 0.93 s of compiling. Seed 0.",
        "note: by cycles",
        "warning: too short",
    ]


@pytest.mark.parametrize(
    ("value", "stderr", "shown"),
    [
        (-13994.32, 142.0, "-13990"),
        (1.23456e-12, 2e-15, "1.2346e-12"),
        (3.14159e15, 2e12, "3.1416e+15"),
        (-0.00001, 0.02, "0.000"),
        (0.123456, 0.0999, "0.12"),
        (0.1 + 0.2, 0.0, "0.3"),
        (2.5, 1e-17, "2.5"),
        (1.23456789, math.nan, "1.23457"),
        (math.nan, 1.0, "n/a"),
        (-math.inf, 1.0, "-inf"),
    ],
)
def test_digits_follow_the_standard_error(value, stderr, shown):
    assert to_precision([value], stderr) == [shown]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.floats(-1e300, 1e300), st.floats(0, 1e300))
def test_rounding_never_moves_a_number_by_a_tenth_of_its_error(value, stderr):
    assert abs(float(to_precision([value], stderr)[0]) - value) <= max(0.06 * stderr, 1e-9 * abs(value))


def test_each_kind_shows_its_own_facts():
    for result, facts in [
        (compared(), ["biased", "-81.3", "57.3", "lr did not run: it jumps"]),
        (predicted(), ["at lam", "12,346", "Simulated at lam = 1; lam = 2."]),
        (optimised(), ["Maximize expected, with shortfall at most 0.05.", "w[0] (cash)", "0.625", "holds.", "met"]),
        (replace(estimated(), interrupted=True, confidence=0.999), ["Interrupted", "99.9% interval"]),
    ]:
        assert [fact for fact in facts if fact not in to_text(result) or fact not in to_html(result)] == []


def test_an_infeasible_point_is_not_shown_as_a_solution():
    result = replace(optimised(), solution=None, verdict="Infeasible.")
    assert "There is no solution" in to_text(result) and "variable" not in to_text(result)
    assert "solution." not in to_csv(result) and cells(result)[0]["verdict"] == "Infeasible."
    assert any("No feasible point" in text.replace("\n", " ") for text in texts(result.plot()))


def test_nothing_is_cut_and_wide_letters_line_up(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    assert f"d {'long' * 60} / d lam" in to_text(estimated("long" * 60))
    lines = to_text(estimated("待ち時間")).splitlines()
    assert lines[2].index("ipa") + 4 == lines[0].index("method")


def test_csv_keeps_every_digit():
    assert [float(line["estimate"]) for line in cells(estimated())] == [2.2512345, 5.0124, -14.2468]
    assert cells(estimated())[0]["wrt"] == ""
    assert cells(predicted())[1]["at.lam"] == "1.5"
    assert cells(optimised())[0]["solution.w[0] (cash)"] == "0.625"


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "\r=a", "a;=b"])
def test_csv_holds_no_formula(name):
    parts = cells(estimated(name))[0]["measure"].split(";")
    assert not any(part.strip().startswith(tuple("=+-@")) for part in parts)


@pytest.mark.parametrize("make", KINDS)
def test_a_name_stays_text_everywhere(make):
    result = make(HOSTILE)
    assert "=[bold]<b>$\\oops{$\\x1b[2J" in to_text(result)
    assert "<b>" not in to_html(result) and "&lt;b&gt;" in to_html(result)
    assert "\x1b" not in to_text(result) + to_html(result) + to_csv(result)
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")  # mathtext would raise on \oops
    assert any("$\\oops{$" in text for text in texts(figure))


@pytest.mark.parametrize("make", KINDS)
def test_a_saved_result_reports_the_same_even_with_undefined_numbers(make, tmp_path):
    result = make()
    result = replace(result, rows=(replace(result.rows[0], stderr=math.nan, low=math.nan), *result.rows[1:]))
    result.save(tmp_path / "result.json")
    loaded = load_result(tmp_path / "result.json")
    assert (to_text(loaded), to_csv(loaded)) == (to_text(result), to_csv(result))
    assert texts(loaded.plot()) == texts(result.plot())


@pytest.mark.parametrize("make", KINDS)
def test_a_workbook_has_numbers_as_numbers_and_text_as_text(make):
    result = replace(make(HOSTILE + "\uffff"), warnings=("too short",))
    result = replace(result, rows=(*result.rows, replace(result.rows[0], measure="#N/A", low=math.nan, high=math.inf)))
    book = openpyxl.load_workbook(io.BytesIO(to_xlsx(result)))
    names, *rows = book["rows"].values
    assert list(names) == next(csv.reader(io.StringIO(to_csv(result).replace("\uffff", "\\uffff"))))
    assert [own[3] for own in rows] == pytest.approx([own.estimate for own in result.rows], rel=1e-15)
    assert rows[0][0] == "=[bold]<b>$\\oops{$\\x1b[2J\\uffff" and rows[-1][5:7] == (None, "inf")
    assert {cell.data_type for page in book for line in page for cell in line} <= {"s", "n", "b"}
    assert "warning: too short" in [line[0] for line in book["report"].values]


def test_a_saved_result_is_read_back_whatever_its_name(tmp_path):
    with pytest.warns(UserWarning, match="will hold JSON"):
        estimated().save(tmp_path / "r.csv")
    assert load_result(tmp_path / "r.csv").rows == estimated().rows


def test_what_if_curves_run_along_the_longest_axis_in_order():
    (panel,) = predicted().plot().axes
    assert panel.get_xlabel() == "lam"
    assert panel.lines[0].get_xdata().tolist() == [1.1, 1.3, 1.5, 1.9]
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["mu = 2", "mu = 3", "simulated"]


def test_scattered_what_if_points_are_listed():
    rows = tuple(row("gain", None, i, 0.1, at={"w": [i, 1 - i]}) for i in (0.25, 0.5))
    assert "w = [0.25, 0.75]" in texts(WhatIf(rows=rows, **RAN).plot())


def test_the_history_shows_the_constraint_and_every_variable():
    figure = optimised(size=30).plot()
    assert {"at most 0.05", "w[1] (_expected)", "the other 22"} <= set(texts(figure))
    assert len(figure.axes[-1].lines) == 30


def test_a_held_output_is_drawn_over_the_step_that_it_belongs_to():
    paths = paths_of(np.array([[0.5, 2.0, np.nan]]), ["n"], n=np.array([[0.0, 1.0, np.nan]]))
    (line,) = paths.plot().axes[0].lines
    assert line.get_drawstyle() == "steps-pre"
    assert line.get_xydata()[:3].tolist() == [[0, 0], [0.5, 0], [2, 1]]


def test_limits_are_stated():
    figure = paths_of(x=np.zeros((MAX_PATHS + 1, 3, 2))).plot()
    assert f"The first {MAX_PATHS} of {MAX_PATHS + 1} sample paths" in texts(figure) and len(figure.axes) == 2
    with pytest.raises(InputError, match="fewer measures"):
        Result(rows=tuple(row(f"m{i}", None, 1, 1) for i in range(61)), **RAN).plot()


def test_pyplot_is_left_alone(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert estimated().plot()._repr_png_()
