"""Rosters of shifts that overlap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsens as js
from jaxsens.models.shifts import periods_of

SHIFTS = [[0, 3], [1, 3.5], [4.5, 0.5], [2.5, 6]]  # the third passes the end of the cycle


def by_shift(counts):
    return {"counts": counts, "shifts": SHIFTS, "repeat": 6}


def by_half(counts):
    first, second, night, late = counts
    halves = [first + night, first, *[first + second] * 3, first + second + late, second + late, late, late]
    return {"counts": [*halves, *[night + late] * 3], "every": 0.5}


def queue(servers):
    return js.Queue(js.Exponential(2.0), js.Exponential(1.0), servers=servers)


def network(servers):
    return js.Network({"a": js.Station(js.Exponential(1.0), servers=servers, interarrival=js.Exponential(2.0))})


@pytest.mark.slow
@pytest.mark.parametrize(("model", "wait"), [(queue, "wait"), (network, "a.wait")])
def test_shifts_give_the_paths_of_their_sums(model, wait):
    def estimate(roster):
        study = js.Study(lambda p: model(roster(p["n"])), js.Time(20.0), {"wait": js.Mean(wait)})
        return js.estimate(study, {"n": np.array([2, 0, 3, 1])}, samples=200, precision="float64", progress=False).rows

    for ours, theirs in zip(estimate(by_shift), estimate(by_half), strict=True):
        assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-6) and ours.estimate != 0
        assert ours.method == theirs.method and (ours.wrt is None or ours.method == "one more")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 23), st.integers(1, 24)), min_size=1, max_size=6), st.sampled_from([0.1, 60]))
def test_a_period_has_the_shifts_that_cover_it(hours, unit):
    """In tenths, a shift's end and the next one's start differ by rounding, which must leave no period between."""
    edges, covers = periods_of(
        np.array([[start * unit, start * unit + length * unit] for start, length in hours]), 24 * unit
    )
    assert np.diff(edges).min() > 0.99 * unit
    for hour in range(24):
        period = np.searchsorted(edges, (hour + 0.5) * unit) - 1
        assert covers[period].tolist() == [(hour - start) % 24 < length for start, length in hours]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"counts": [1, 2]}, "2 counts for 4 shifts"),
        ({"counts": [1.5, 0.5, 1, 1]}, "whole number"),
        ({"counts": [2, -1, 1, 1]}, "whole number"),
        ({"counts": [0] * 4}, "all its counts are zero"),
        ({"counts": [1], "shifts": [[2, 2]]}, r"\[2, 2\] must last some time"),
        ({"counts": [1], "shifts": [[2, 9]]}, "no more than repeat"),
        ({"counts": [1], "shifts": [[7, 8]]}, "not within the cycle"),
        ({"counts": [1, 1], "shifts": [0, 3]}, r"a list of \[start, end\]"),
        ({"counts": [1] * 2001, "shifts": [[0, 3]] * 2001}, "at most 2,000 shifts"),
        ({"repeat": 0}, "must be positive"),
        ({"every": 1}, "either every"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(js.InputError, match=words):
        queue(by_shift([1, 1, 1, 1]) | changes)


def test_the_times_of_a_shift_cannot_be_parameters():
    def model(p):
        return queue({"counts": [3], "shifts": [[0, p["end"]]], "repeat": 6})

    with pytest.raises(js.InputError, match="list a shift for each possible start"):
        js.estimate(js.Study(model, js.Time(6.0), {"wait": js.Mean("wait")}), {"end": 4.0})


def test_a_shift_counts_for_as_long_as_it_lasts():
    study = js.Study(
        lambda p: queue({"counts": [9], "shifts": [[0, 1]], "repeat": 6}), js.SteadyState(), {"w": js.Mean("wait")}
    )
    with pytest.raises(js.UnstableError, match=r"it has 1\.5"):
        js.estimate(study, {"unused": 1.0})
