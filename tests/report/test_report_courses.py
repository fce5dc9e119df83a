"""Pictures of measures with times."""

import math

import numpy as np
import pytest
from matplotlib.text import Text

import jaxsens as js
from jaxsens.results import Comparison, Optimum, Result, Row, WhatIf, row_label

RAN = {"samples": 1000, "steps": 5000, "seconds": 0.1}
TIMES, FIFTY = [5.0, 10.0, 30.0], np.linspace(1, 30, 50).tolist()


def course(measure, wrt=None, times=TIMES, size=1.0, method="lr", **extra):
    rows = []
    for time in times:
        value = size * math.sqrt(time or 1)
        at = {} if time is None else {"time": time}
        rows.append(Row(measure, wrt, method, value, 0.1, value - 0.2, value + 0.2, at | extra))
    return rows


def measure(name, count, times=TIMES):
    slopes = [row for i in range(count) for row in course(name, f"k{i}", times, (i + 2) * (-1) ** i)]
    return course(name, None, times) + slopes


def estimated(*rows, **fields):
    return Result(rows=tuple(rows), **RAN, **fields)


def compared(times=TIMES):
    rows = course("n", "lam", times, 2.0) + course("n", "lam", times, 0.0, "ipa", valid=False)
    return Comparison(rows=(*rows, *course("end", "lam", [None])), **RAN)


def predicted(points, times):
    rows = [row for at in points for row in course("n", None, times, at["lam"], at=at)]
    return WhatIf(rows=tuple(rows), simulated=({"lam": 2.0},), **RAN)


def optimised(times=TIMES):
    rows = course("cost", None, [7.0]) + course("n", None, times)
    history = {row.label: [0.0, row.estimate / 2, row.estimate] for row in rows}
    return Optimum(
        rows=tuple(rows),
        solution={"mu": 2.0},
        verdict="Done.",
        objective={"minimize": "cost"},
        constraints=tuple({"measure": "n", "time": time, "at_most": 6.0, "status": "met"} for time in times),
        history={"iteration": [0, 1, 2], "variables": {"mu": [1.0, 1.5, 2.0]}, "measures": history},
        **RAN,
    )


def by_title(result):
    figure = result.plot()
    return {panel.get_title("left"): panel for panel in figure.axes}


def named_in(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


def assert_curve(line, x, y):
    np.testing.assert_allclose(line.get_xydata(), np.transpose([x, y]))


def test_a_measure_stands_above_its_derivatives():
    result = estimated(*measure("n", 2), *measure("end", 2, [None]), *measure("once", 2, [4.0]))
    panels = by_title(result)
    assert [title.partition(" = ")[0] for title in panels] == ["n", "d n / d k0", "d n / d k1", "end", "once at time 4"]
    assert_curve(panels["n"].lines[0], TIMES, np.sqrt(TIMES))
    assert_curve(panels["d n / d k1"].lines[0], TIMES, -3 * np.sqrt(TIMES))
    corners = panels["n"].collections[0].get_paths()[0].vertices
    assert [*corners.min(0), *corners.max(0)] == pytest.approx([5, 5**0.5 - 0.2, 30, 30**0.5 + 0.2])


@pytest.mark.parametrize(("measures", "count", "panels"), [(1, 0, 1), (5, 1, 10), (1, 10, 11), (2, 300, 4), (7, 9, 14)])
def test_any_number_of_parameters_is_drawn(measures, count, panels):
    rows = [row for i in range(measures) for row in measure(f"m{i}", count, FIFTY)]
    assert len(estimated(*rows).plot().axes) == panels


def test_of_very_many_derivatives_the_largest_are_named():
    names = named_in(by_title(estimated(*measure("n", 40)))["Derivatives of n"])
    assert (names[0], names[-1]) == ("d / d k39", "the other 33")


def test_too_many_measures_are_refused():
    with pytest.raises(js.InputError, match="fewer measures"):
        estimated(*(row for i in range(61) for row in course(f"m{i}"))).plot()


def test_methods_are_compared_time_by_time():
    panels = by_title(compared())
    assert list(panels) == ["d n / d lam", "d end / d lam"]
    assert named_in(panels["d n / d lam"]) == ["lr", "ipa (× not valid here)"]
    assert_curve(panels["d n / d lam"].lines[0], TIMES, 2 * np.sqrt(TIMES))
    assert "d n / d lam at time 5" in by_title(compared([5.0]))


def test_predictions_keep_their_times_apart():
    points = [{"lam": lam} for lam in (1.0, 2.0, 3.0, 4.0)]
    panel = by_title(predicted(points, TIMES))["n"]
    assert named_in(panel) == ["at time 5", "at time 10", "at time 30", "simulated"]
    assert_curve(panel.lines[1], [1, 2, 3, 4], np.arange(1, 5) * 10**0.5)
    panel = by_title(predicted(points, FIFTY))["n"]
    assert (panel.get_xlabel(), named_in(panel)[-1]) == ("time", "lam = 4")
    assert_curve(panel.lines[3], FIFTY, 4 * np.sqrt(FIFTY))
    assert_curve(by_title(predicted(points[:1], TIMES))["n"].lines[0], TIMES, np.sqrt(TIMES))
    assert list(by_title(predicted(points, [5.0]))) == ["n at time 5"]


def test_a_search_shows_a_constraint_at_each_time():
    panels = by_title(optimised())
    assert list(panels) == ["n at the solution", row_label("cost", None, 7) + " (to minimize)", "n (constrained)", "mu"]
    assert named_in(panels["n (constrained)"]) == ["at time 5", "at time 10", "at time 30", "at most 6"]
    assert_curve(panels["n (constrained)"].lines[2], [0, 1, 2], np.array([0, 0.5, 1]) * 30**0.5)
    assert_curve(panels["n at the solution"].lines[0], TIMES, np.sqrt(TIMES))


@pytest.mark.slow
def test_a_saved_result_is_drawn_alike_and_names_stay_text(tmp_path):
    unknown = Row("$\\bad{$", None, "lr", 1.0, math.inf, -math.inf, math.inf, {"time": 40.0})
    odd = estimated(*course("$\\bad{$"), unknown, *course("$\\bad{$", "_w[0]"), labels={"_w": ["$x^$"]})
    for result in (odd, compared(), predicted([{"lam": 1.0}], TIMES), optimised()):
        result.save(tmp_path / "saved.json")
        figures = result.plot(), js.load_result(tmp_path / "saved.json").plot()
        fresh, loaded = ([text.get_text() for text in figure.findobj(Text)] for figure in figures)
        assert fresh == loaded and figures[1]._repr_png_()
