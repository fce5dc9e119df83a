"""Logs that are easy to misread: clocks without colons, dates apart, placeholders, a full house, many activities."""

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, serve, stamped
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsens as js
from jaxsens.cli.app import run

MINUTES = np.floor(mmc(60, 1, lam=0.1, mu=0.14)).astype(int) + 8 * 60
STAMPS = stamped(MINUTES, "2024-03-04")


def figures(log, **options):
    return js.from_trace(log, **options).to_pandas()["estimate"].to_numpy()


def saved(tmp_path, frame, **options):
    frame.to_csv(tmp_path / "log.csv", index=False, **options)
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    "spelling", ["%H%M", "%H.%M", "%H%M%S", "%H.%M.%S", "%Hh%M", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%d.%m.%Y %H.%M"]
)
def test_a_clock_without_its_colon_is_a_clock(tmp_path, spelling):
    path = saved(tmp_path, STAMPS, date_format=spelling)
    options = {"date_order": "dmy"} if spelling.startswith("%d") else {}
    np.testing.assert_allclose(figures(path, **options), figures(STAMPS))
    np.testing.assert_allclose(figures(pd.read_csv(path), **options), figures(STAMPS))  # which drops the zeros


def test_the_guess_at_a_clock_is_told_and_can_be_overruled():
    clocked = 100 * (MINUTES // 60) + MINUTES % 60
    assert "--no-clock" in js.from_trace(clocked).warnings[0]
    assert js.from_trace(clocked, clock=True).warnings == js.from_trace(STAMPS).warnings
    np.testing.assert_allclose(figures(clocked, clock=False), figures(clocked + 50))
    with pytest.raises(js.InputError, match=r"row 5, column 'end'"):
        js.from_trace(clocked.assign(end=clocked.end.mask(clocked.index == 4, 975)))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 2]), st.sampled_from([0.3, 1, 10, 1000]))
def test_plain_numbers_are_not_taken_for_a_clock(seed, digits, scale):
    log = (mmc(80, seed) * scale * 10 ** (2 - digits)).round(digits)
    assert js.from_trace(log).diagnostics["unit"] == "time unit"


@pytest.mark.parametrize(("count", "scale"), [(20, 1), (400, 1), (20, 100)])
def test_nor_are_regular_ones(count, scale):
    came = np.arange(count)
    log = pd.DataFrame({"arrival": came, "start": came, "end": came + 0.2 + 0.1 * (came % 4)}).mul(scale).round(1)
    assert js.from_trace(log).diagnostics["unit"] == "time unit"


DAYS = pd.concat([(mmc(60, day, lam=0.1, mu=0.14) + 480).assign(day=day) for day in range(5)], ignore_index=True)
RUNNING = DAYS[["arrival", "start", "end"]].add(1440 * DAYS.day, axis=0)
DATES = (pd.Timestamp("2024-03-14") + pd.to_timedelta(DAYS.day, "D")).dt.strftime("%d/%m/%Y")


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (DAYS.assign(date=DATES), {}),
        (DAYS, {"date": "day"}),
        (RUNNING.assign(date=DATES), {}),  # the date adds nothing
        (RUNNING.assign(date=DATES)[DAYS.day < 2], {}),
    ],
)
def test_numbers_count_from_their_date_unless_they_run_on(log, options):
    np.testing.assert_allclose(figures(log, unit="min", **options), figures(RUNNING[: len(log)], unit="min"), 1e-6)


@pytest.mark.parametrize("log", [DAYS.sort_values("arrival"), DAYS.drop(columns="day")])
def test_days_that_may_be_laid_over_each_other_draw_a_warning(log):
    assert "read as one day" in js.from_trace(log, unit="min").warnings[0]
    assert not any("one day" in warning for warning in js.from_trace(DAYS, group="day").warnings)


@pytest.mark.parametrize(
    ("columns", "date"), [(["end"], "2099-12-31"), (["arrival"], "1970-01-01"), (list(STAMPS), "1900-01-01")]
)
def test_a_placeholder_date_is_left_out_by_its_line(tmp_path, columns, date):
    log = STAMPS.copy()
    log.loc[[20, 33], columns] = pd.Timestamp(date)
    result = js.from_trace(saved(tmp_path, log))
    assert "placeholder" in result.warnings[0] and "lines 22, 35" in result.warnings[0]
    np.testing.assert_allclose(result.to_pandas()["estimate"], figures(STAMPS.drop([20, 33])))


def test_a_long_stay_that_may_be_true_is_kept_and_pointed_out():
    log = mmc(20_000, 0)
    assert not js.from_trace(log).diagnostics["faults"]
    log.loc[19_990, "end"] += 3000
    assert js.from_trace(log).diagnostics["faults"] == {
        "a stay far longer than the rest": {"count": 1, "lines": [19_991], "left_out": False}
    }


def full_house(count, capacity, leaves_at_once=lambda present, rng: False):
    """M/M/2 with arrivals at rate 2, service at rate 1 and patience at rate 0.2."""
    rng, free, leaving, rows = np.random.default_rng(0), [0.0, 0.0], [], []
    for now in rng.exponential(0.5, count).cumsum():
        leaving, free = [time for time in leaving if time > now], sorted(free)
        if len(leaving) >= capacity or leaves_at_once(len(leaving), rng):
            rows.append((now, None, None, now))
        elif free[0] - now > (patience := rng.exponential(5)):
            rows.append((now, None, None, now + patience))
        else:
            start = max(now, free[0])
            free[0] = start + rng.exponential()
            rows.append((now, start, free[0], free[0]))
        leaving.append(rows[-1][-1])
    return pd.DataFrame(rows, columns=["arrival", "start", "end", "left"], dtype=float)


@pytest.mark.parametrize("form", ["exact", "rounded", "no time of leaving"])
def test_those_turned_away_give_a_capacity_and_no_patience(tmp_path, form):
    log = full_house(20_000, 5)
    if form == "no time of leaving":
        log.loc[log.left == log.arrival, "left"] = np.nan
    log = log.round(2) if form == "rounded" else log
    result = js.from_trace(log, gave_up="left", servers=2, write_config=tmp_path / "fit.toml")
    study, params = js.load(tmp_path / "fit.toml")
    model = study.model(params)
    # About 1,700 give up, so the rate's standard error is 2.5%.
    assert model.capacity == 5 and model.patience.rate == pytest.approx(0.2, 4.5 * 0.025)
    weights = np.cumprod([1, 2 / 1, 2 / 2, 2 / 2.2, 2 / 2.4, 2 / 2.6])
    blocked = result["blocked"].value
    assert blocked.stderr < 0.005 and abs(blocked.estimate - weights[-1] / weights.sum()) < 4.5 * blocked.stderr
    assert not any("does not match" in warning for warning in result.warnings)


def test_those_who_will_not_join_a_line_are_a_share_with_no_patience(tmp_path):
    log = full_house(20_000, np.inf, lambda present, rng: present >= 2 and rng.random() < 0.3)
    js.from_trace(log, gave_up="left", servers=2, write_config=tmp_path / "fit.toml")
    study, params = js.load(tmp_path / "fit.toml")
    model = study.model(params)
    assert model.capacity is None
    assert (model.patience.probs[0], model.patience.rates[1]) == pytest.approx((0.3, 0.2), 4.5 * 0.03)


def two_desks():
    rng = np.random.default_rng(0)
    first = serve(rng.exponential(2, 400).cumsum(), rng.exponential(1, 400))
    second = serve(first.end.to_numpy(), rng.exponential(1.2, 400))
    both = [own.assign(activity=name, patient=own.index) for name, own in (("Triage", first), ("Doctor", second))]
    return second, pd.concat(both, ignore_index=True).sample(frac=1, random_state=0)


def test_where_keeps_one_activity_and_reads_no_other(tmp_path, capsys):
    second, events = two_desks()
    assert "--where" in js.from_trace(events).warnings[0]
    notes = pd.DataFrame({"arrival": ["see above"], "start": "", "end": "", "activity": "Note", "patient": 0})
    path = saved(tmp_path, pd.concat([events, notes]))
    np.testing.assert_allclose(figures(path, where={"activity": "doctor"}), figures(second))
    some = figures(path, where={"activity": "Doctor", "patient": np.arange(200.0)})
    np.testing.assert_allclose(some, figures(second[:200]))
    assert run(["trace", str(path), "--where", "activity=Docter"]) == 2
    assert "Did you mean 'Doctor'" in capsys.readouterr().err
    assert run(["trace", str(path), "--where", "activity=Doctor", "--where", "activity=Triage"]) == 0
    assert "Kept the 800 of 801 rows" in capsys.readouterr().out


@pytest.mark.parametrize("clock", [lambda times: times, stamped])
def test_a_case_arrives_when_its_last_activity_ends(clock):
    second, events = two_desks()
    events = clock(events[["start", "end"]]).assign(activity=events.activity, patient=events.patient)
    found = figures(events, where={"activity": "Doctor"}, case="patient")
    np.testing.assert_allclose(found, figures(clock(second)))
