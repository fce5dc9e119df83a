"""Logs in other layouts than a row of named times for each customer: Slurm's, with durations, and with no header."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, stamped

import jaxsens as js
from jaxsens.cli.app import run
from jaxsens.data.durations import to_durations
from jaxsens.data.tables import read_table

STAMPS = stamped(mmc(200, 0, lam=0.05, mu=0.1), "2024-03-13 22:00:00").query("end > start")
ISO = STAMPS.apply(lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%S"))
WAIT = (STAMPS.start - STAMPS.arrival).dt.total_seconds().astype(int)
TALK = (STAMPS.end - STAMPS.start).dt.total_seconds().astype(int)
NUMBERS = (STAMPS - pd.Timestamp("2024-03-13")).apply(lambda times: times.dt.total_seconds().astype(int))


def assert_same(result, log=STAMPS, **options):
    expected = js.from_trace(log, **options)
    assert [row.measure for row in result.rows] == [row.measure for row in expected.rows]
    np.testing.assert_allclose(result.to_pandas()["estimate"], expected.to_pandas()["estimate"], 1e-6)
    assert result.diagnostics["arrivals"]["first_hour"] == expected.diagnostics["arrivals"]["first_hour"]


def says(texts, words):
    return any(words in text for text in texts)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "log.txt").write_text(text, encoding="utf-8")
        return path

    return save


def sacct(job="{}", steps=(".batch", ".extern", ".0"), header="JobID|Submit|Start|End|State", last=(), ending=""):
    lines = [header] if header else []
    for number, (submit, start, end) in enumerate(ISO.to_numpy(), 100):
        lines.append(f"{job.format(number)}|{submit}|{start}|{end}|COMPLETED")
        lines += [f"{job.format(number)}{step}|{start}|{start}|{end}|COMPLETED" for step in steps]
    return "".join(f"{line}{ending}\n" for line in [*lines, *last])


@pytest.mark.parametrize("ending", ["", "|"])
@pytest.mark.parametrize("steps", [(".batch", ".extern", ".0"), (".0", ".1")])
@pytest.mark.parametrize("job", ["{}", "12_{}", "{}+0"])
def test_job_steps_are_left_out(saved, job, steps, ending):
    result = js.from_trace(saved(sacct(job, steps, ending=ending)))
    assert_same(result)
    assert says(result.notes, f"Left out {len(steps) * len(ISO)} job steps")


@pytest.mark.parametrize("steps", [(".batch",), (".0", ".1")])
def test_job_steps_are_found_with_no_header_and_in_a_dataframe(saved, steps):
    assert_same(js.from_trace(saved(sacct(steps=steps, header="", ending="|")), arrival="2", start="3", end="4"))
    assert_same(js.from_trace(pd.read_csv(io.StringIO(sacct(steps=steps)), sep="|")))


@pytest.mark.parametrize(
    "spell", [lambda n: f"{n}.0", lambda n: f"{n / 2:g}", lambda n: f"{n / 10:g}", "{}.pbs".format]
)
def test_decimal_ids_are_not_steps(saved, spell):
    log = ISO.rename(columns={"arrival": "Submit"}).assign(JobID=[spell(n) for n in range(len(ISO))])
    assert_same(js.from_trace(saved(log.to_csv(sep="|", index=False))))


def test_steps_with_no_ids_draw_a_warning(saved):
    text = "".join(line.partition("|")[2] for line in sacct().splitlines(keepends=True))
    assert says(js.from_trace(saved(text)).warnings, "sacct with -X")


def test_times_that_have_not_come_are_empty(saved):
    came, later = "2024-03-16T20:00:00", "2024-03-16T20:09:00"
    last = [
        f"7_[1-9%2]|{came}|Unknown|Unknown|PENDING",
        f"8|{came}|{later}|Unknown|RUNNING",
        f"9|{came}|None|{later}|CANCELLED by 51",
        f"10|{came}|{later}|{later}|CANCELLED by 51",
    ]
    path = saved(sacct(steps=(), last=last))
    assert_same(result := js.from_trace(path))
    counts = {fault: entry["count"] for fault, entry in result.diagnostics["faults"].items()}
    assert counts == {"neither service nor giving up": 1, "a start but no end": 1, "an end but no start": 2}
    assert says(result.notes, "--gave-up End")
    assert "an end but no start" not in js.from_trace(path, gave_up="End").diagnostics["faults"]


@pytest.mark.parametrize("header", ["JobID|Submit|Start|End|State", ""])
def test_pending_jobs_were_not_turned_away(saved, header):
    came = "2024-03-20T20:00:00"
    running = [f"{n}|{came}|{came}|2024-03-20T21:00:00|COMPLETED" for n in range(20)]
    pending = [f"{n}|2024-03-20T20:30:00|Unknown|Unknown|PENDING" for n in range(20, 30)]
    places = {} if header else {"arrival": "2", "start": "3", "end": "4"}
    result = js.from_trace(saved(sacct(header=header, last=running + pending)), **places)
    assert result.diagnostics["faults"]["neither service nor giving up"]["count"] == 10
    assert not says(result.notes, "turned away")


def test_the_elapsed_time_of_a_running_job_is_not_its_service():
    log = pd.DataFrame({"JobID": ISO.index, "Submit": ISO.arrival, "Start": ISO.start, "ElapsedRaw": TALK})
    result = js.from_trace(log.assign(State=np.where(ISO.index == 50, "RUNNING", "COMPLETED")), service="ElapsedRaw")
    assert_same(result, STAMPS.drop(50))
    assert says(result.warnings, "had not ended (row 51)")


@pytest.mark.parametrize(
    ("cell", "seconds"),
    {
        "0:02:00": 120, "2:00": 120, ":45": 45, "125:07": 7507, "00:01.5": 1.5, "36:00:00": 129_600, "0": 0,
        "1-02:03:04": 93_784, "1-02:03": 93_780, "1 days 02:03:04": 93_784, "1 day, 2:03:04": 93_784,
        "1.02:03:04": 93_784, "2m 30s": 150, "1 h 5 min": 3900, "PT2M30S": 150, "-0:00:05": -5,
    }.items(),
)  # fmt: skip
def test_spellings_of_a_duration(cell, seconds):
    assert to_durations(read_table(pd.DataFrame({"x": [cell]})).at(0)).seconds.tolist() == [seconds]


def clock(seconds):
    return seconds.map(lambda s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}")


CALLS = ISO.assign(ring=clock(WAIT), talk=clock(TALK))
BOTH = {"wait": "ring", "service": "talk"}


@pytest.mark.parametrize("columns", ["arrival", "start", "end", "arrival start", "arrival end", "start end"])
def test_any_three_columns_that_fix_the_times_will_do(columns):
    for durations in [BOTH] if " " not in columns else [{"wait": "ring"}, {"service": "talk"}]:
        if (columns, *durations) not in [("arrival start", "wait"), ("start end", "service")]:
            assert_same(js.from_trace(CALLS[[*columns.split(), "ring", "talk"]], **durations))


@pytest.mark.parametrize(
    ("spell", "options", "note"),
    [
        (lambda s: s, {"duration_unit": "s"}, ""),
        (lambda s: s / 60, {"unit": "min"}, "read in min, the unit of the results"),
        (lambda s: s.map(lambda s: f"{s // 60}:{s % 60:02}"), {}, "read as minutes and seconds"),
        (lambda s: pd.to_timedelta(s, "s"), {}, ""),
    ],
)
def test_the_unit_of_a_duration_is_given_or_reported(spell, options, note):
    result = js.from_trace(ISO[["arrival"]].assign(ring=spell(WAIT), talk=spell(TALK)), **BOTH, **options)
    assert_same(result)
    assert says(result.notes + result.warnings, note)


def test_a_heading_or_the_times_can_give_the_unit():
    log = ISO[["arrival"]].assign(**{"Wait (min)": WAIT / 60, "billsec": TALK})
    assert_same(js.from_trace(log, wait="Wait (min)", service="billsec"))
    minutes = NUMBERS / 60
    assert_same(js.from_trace(minutes.assign(talk=TALK / 60), end="end", service="talk"), minutes)
    assert_same(js.from_trace(NUMBERS.assign(ring=CALLS.ring, talk=CALLS.talk), **BOTH, unit="s"), unit="s")


def test_two_fields_may_be_hours_and_minutes():
    log = ISO[["arrival"]].assign(ring="0:02", talk=CALLS.talk)
    assert js.from_trace(log, **BOTH, duration_unit="min")["wait"].value.estimate == pytest.approx(2)


@pytest.mark.parametrize(
    ("ring", "talk", "options"),
    [(CALLS.ring, "", {}), (CALLS.ring, "0:00:00", {"missing": "0:00:00"}), ("", "", {"gave_up": "held"})],
)
def test_a_wait_with_no_service_is_giving_up(ring, talk, options):
    lost = (ISO.index % 3 == 0) & (WAIT > 0)
    log = CALLS.assign(ring=CALLS.ring.mask(lost, ring), talk=CALLS.talk.mask(lost, talk), held=CALLS.ring.where(lost))
    times = STAMPS.assign(start=STAMPS.start.mask(lost), end=STAMPS.end.mask(lost), left=STAMPS.start)
    assert_same(js.from_trace(log, **BOTH, **options), times, gave_up="left")


def test_odd_durations_are_reported_by_their_row():
    log = CALLS.copy()
    log.loc[4, "talk"], log.loc[5, "ring"], log.loc[6, "talk"] = "0:00:00", "", "-0:01:00"
    result = js.from_trace(log, **BOTH)
    assert says(result.warnings, "lasts no time in 1 of the rows (row 5)")
    assert {fault: entry["lines"] for fault, entry in result.diagnostics["faults"].items()} == {
        "an end but no start": [6],
        "an end before the start": [7],
    }


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (CALLS, {"arrival": "arrival", "start": "start", "wait": "ring"}, "arrival and start cannot both"),
        (CALLS, {"start": "start", "end": "end", "service": "talk"}, "start and end cannot both"),
        (CALLS, {"arrival": "arrival", "end": "end", **BOTH}, "arrival and end cannot both"),
        (CALLS, {"wait": "ring", "service": "ring"}, "three different columns"),
        (CALLS, {"wait": "start"}, "row 1, column 'start'.* is not a duration"),
        (CALLS, {"duration_unit": "s"}, "--wait or --service"),
        (CALLS, {"case": "ring", "service": "talk"}, "not durations"),
        (CALLS.assign(ring=WAIT), BOTH, "--duration-unit s"),
        (CALLS.assign(ring="2:00"), {**BOTH, "duration_unit": "h"}, "hours and minutes"),
        (CALLS.assign(ring=CALLS.ring.mask(ISO.index == 3, "45")), BOTH, "row 4.* is not a duration"),
        (CALLS.assign(arrival=NUMBERS.arrival), BOTH, "--unit"),
        (NUMBERS.assign(ring_s=WAIT, talk_min=TALK), {"wait": "ring_s", "service": "talk_min"}, "different units"),
    ],
)
def test_durations_that_are_refused(log, options, message):
    with pytest.raises(js.InputError, match=message):
        js.from_trace(log, **options)


PLACES = {"arrival": "2", "start": "3", "end": "4"}


@pytest.mark.parametrize("above", ["", "Calls of March\n\n", "# exported 2024-04-01\n"])
@pytest.mark.parametrize("times", [ISO, NUMBERS])
def test_a_file_with_no_header_loses_no_row(saved, times, above):
    log = times.assign(outcome="start", queue="sales")[["queue", "arrival", "start", "end", "outcome"]].astype(object)
    log.loc[0, ["start", "end"]] = ["Unknown", ""]  # so the first row has more words than times
    result = js.from_trace(saved(above + log.to_csv(header=False, index=False)), **PLACES)
    assert_same(result, times[1:])
    assert result.diagnostics["faults"]["neither service nor giving up"]["lines"] == [1 + above.count("\n")]
    assert says(result.notes, "named 1 to 5")


def test_a_sheet_and_a_workload_file_need_no_header(saved, tmp_path):
    STAMPS.to_excel(tmp_path / "log.xlsx", header=False)
    assert_same(js.from_trace(tmp_path / "log.xlsx", **PLACES))
    rows = NUMBERS[["arrival"]].assign(wait=WAIT, run=TALK).to_string(header=False)
    path = saved("; Version: 2.2\n; Computer: a cluster\n; MaxJobs: 200\n; MaxNodes: 1\n;\n" + rows)
    assert_same(js.from_trace(path, arrival="2", wait="3", service="4", unit="s"), unit="s")


def test_numbers_as_names_are_still_names(saved):
    assert_same(js.from_trace(saved(ISO.to_csv(header=["2", "3", "4"], index=False)), **PLACES))
    assert_same(js.from_trace(saved(ISO.to_csv(header=["0", "1", "2"], index=False)), arrival="0", start="1", end="2"))


def test_a_first_row_that_could_be_names_draws_a_warning(saved):
    path, places = saved("1,2,3\n" + NUMBERS.to_csv(header=False, index=False)), {"arrival": 1, "start": 2, "end": 3}
    assert says(js.from_trace(path, **places).warnings, "read as data; if it holds names, say so (--header)")
    assert_same(js.from_trace(path, **places, header=True), NUMBERS)
    with pytest.raises(js.InputError, match="--no-header or --header"):
        js.from_trace(saved("0,1,2,3\n" + NUMBERS.to_csv(header=False)), **places)


def test_the_command_takes_places_and_durations(saved, capsys):
    path = str(saved(ISO[["arrival"]].assign(ring=WAIT, talk=TALK).to_csv(header=False, index=False)))
    assert run(["trace", path]) == 2
    assert "--arrival 2" in " ".join(capsys.readouterr().err.split())
    flags = "--arrival 1 --wait 2 --service 3 --duration-unit s --no-header --format json"
    assert run(["trace", path, *flags.split()]) == 0
    wait = json.loads(capsys.readouterr().out)["rows"][0]["estimate"]
    assert wait == pytest.approx(js.from_trace(STAMPS).rows[0].estimate)
