"""Event logs with a row for each event, as tables and as XES."""

import gzip

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, serve, stamped

import jaxsens as js
from jaxsens.data import tables

CASE, ACTIVITY, TRANSITION, TIME = "case:concept:name", "concept:name", "lifecycle:transition", "time:timestamp"
MINUTES = mmc(150, 0, lam=0.05, mu=0.1)
TRIAGE = stamped(MINUTES, "2024-03-30 08:00:00")
DOCTOR = stamped(serve(MINUTES.end.to_numpy(), np.random.default_rng(1).exponential(9, 150)), "2024-03-30 08:00:00")


def events(log, activity="Triage", cases=None, **transitions):
    words = {"arrival": "schedule", "start": "start", "end": "complete", "left": "withdraw"} | transitions
    wide = log.rename(columns=words).assign(**{CASE: log.index if cases is None else cases, ACTIVITY: activity})
    long = wide.melt([CASE, ACTIVITY], var_name=TRANSITION, value_name=TIME).dropna()
    return long.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_same(result, log=TRIAGE, **options):
    expected = js.from_trace(log, **options).to_pandas()["estimate"]
    np.testing.assert_allclose(result.to_pandas()["estimate"], expected, 1e-6)


def says(texts, words):
    return any(words in text for text in texts)


def xes(log, name=lambda case: f'<string key="concept:name" value="{case}"/>'):
    """The times are written as Berlin's, which move to summer time within the log."""
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<log xmlns="http://www.xes-standard.org/">']
    lines.append(f'<global scope="event"><date key="{TIME}" value="1970-01-01T00:00:00Z"/></global>')
    for case, trace in log.groupby(CASE):
        lines.append(f"<trace>{name(case)}")
        lines += [
            f'<event><string key="{ACTIVITY}" value="{activity}"><string key="{ACTIVITY}" value="nested"/></string>'
            f'<string key="{TRANSITION}" value="{transition.upper()}"/><date key="{TIME}" '
            f'value="{time.tz_localize("UTC").tz_convert("Europe/Berlin").isoformat(timespec="milliseconds")}"/></event>'
            for _, activity, transition, time in trace.itertuples(index=False)
        ]
        lines.append("</trace>")
    return "\n".join([*lines, "</log>"])


XES = xes(events(TRIAGE))


def test_events_are_paired_in_any_order(tmp_path):
    events(TRIAGE, cases=["NA", *range(149)]).to_csv(tmp_path / "log.csv")
    assert_same(result := js.from_trace(tmp_path / "log.csv"))
    assert says(result.notes, "450 events were paired into 150")


@pytest.mark.parametrize(
    "raw",
    [
        XES.encode(),
        gzip.compress(XES.encode()),
        f"\n{XES}".encode("utf-16"),
        xes(events(TRIAGE), lambda _: "").encode(),
    ],
    ids=["plain", "gzip", "utf-16", "unnamed traces"],
)
def test_xes(tmp_path, raw):
    (tmp_path / "log.xes").write_bytes(raw)
    assert_same(js.from_trace(tmp_path / "log.xes"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', "line 1: a DOCTYPE"),
        (XES[:-200], "not well-formed XML"),
        ("<log>" + "<list>" * 200, "at most 100 deep"),
        ("<log><trace/></log>", "no events"),
        ("<html><log/></html>", "not XES"),
        (XES.replace('value="2024', 'value="x', 1), "line 5, column 'time:timestamp'"),
    ],
    ids=lambda text: text[:20],
)
def test_xes_that_is_refused(tmp_path, text, message):
    (tmp_path / "log.xes").write_text(text)
    with pytest.raises(js.InputError, match=message):
        js.from_trace(tmp_path / "log.xes")


def test_a_small_xes_file_cannot_make_a_huge_table(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 10**5)
    (tmp_path / "log.xes").write_text(
        f'<log><trace><string key="a" value="{"x" * 999}"/>{"<event/>" * 999}</trace></log>'
    )
    with pytest.raises(js.InputError, match="as a table, is larger than the limit"):
        js.from_trace(tmp_path / "log.xes")


def test_one_of_several_activities_must_be_chosen():
    log = pd.concat([events(TRIAGE), events(DOCTOR, "Doctor")], ignore_index=True)
    with pytest.raises(js.InputError, match=r"several activities.*--where \"concept:name=Triage\""):
        js.from_trace(log)
    assert_same(js.from_trace(log, where={ACTIVITY: "doctor"}), DOCTOR)


def test_with_no_schedule_an_activity_arrives_when_the_one_before_ends():
    log = pd.concat([events(TRIAGE[["end"]]), events(DOCTOR[["start", "end"]], "Doctor")], ignore_index=True)
    assert_same(result := js.from_trace(log), DOCTOR)
    assert says(result.notes, "no 'start' events: 'Triage'") and says(result.notes, "activity before them")
    with pytest.raises(js.InputError, match="no 'start' events among"):
        js.from_trace(log, where={ACTIVITY: "Triage"})


def test_an_activity_may_repeat_in_a_case():
    assert_same(result := js.from_trace(log := events(TRIAGE, cases=TRIAGE.index // 5)))
    assert says(result.warnings, "paired by their order")
    assert not says(js.from_trace(events(TRIAGE, cases=TRIAGE.index % 30)).warnings, "paired")
    named = log.assign(**{"concept:instance": events(TRIAGE)[CASE]})
    assert not says(js.from_trace(named).warnings, "paired")


@pytest.mark.parametrize(
    ("lost", "fault"),
    [
        (["end"], "a start but no end"),
        (["start"], "an end but no start"),
        (["arrival"], "no arrival time"),
        (["start", "end"], "neither service nor giving up"),
    ],
)
def test_a_missing_event_costs_only_its_own_instance(lost, fault):
    log = TRIAGE.copy()
    log.loc[20, lost] = pd.NaT
    assert_same(result := js.from_trace(events(log, cases=log.index % 30)), TRIAGE.drop(20))
    assert {name: entry["count"] for name, entry in result.diagnostics["faults"].items()} == {fault: 1}


@pytest.mark.parametrize("word", ["withdraw", "ate_abort", "pi_abort"])
def test_an_abort_while_waiting_is_giving_up(word):
    rng = np.random.default_rng(0)
    log = stamped(serve(rng.exponential(12, 200).cumsum(), rng.exponential(10, 200), 1, rng.exponential(20, 200)))
    assert_same(js.from_trace(events(log, left=word)), log, gave_up="left")


def test_an_abort_in_service_ends_it_and_other_transitions_are_reported():
    log = events(TRIAGE.assign(suspend=TRIAGE.start), end="ate_abort")
    assert_same(result := js.from_trace(log))
    assert says(result.notes, "count as served until then") and says(result.notes, "Left out 150 of the events")


def test_options_name_the_transitions_and_the_case():
    log = events(TRIAGE, arrival="Queued", start="In progress").rename(columns={CASE: "ticket", TIME: "Timestamp"})
    assert_same(js.from_trace(log, arrival="queued", start="in progress", case="ticket"))


def test_a_row_for_each_activity_is_not_paired():
    log = TRIAGE.rename(columns={"end": TIME}).assign(**{TRANSITION: "complete", CASE: 1})
    assert_same(js.from_trace(log, end=TIME))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (events(TRIAGE[["end"]]), {}, "no 'start' events, only 'complete'"),
        (events(TRIAGE[["end"]]).drop(columns=TRANSITION), {}, "each event only marks an end"),
        (events(TRIAGE, arrival="assign"), {}, r"waits are unknown.*--arrival"),
        (events(TRIAGE).drop(columns=CASE), {}, "--case"),
        (events(TRIAGE), {"arrival": "shedule"}, "Did you mean 'schedule'"),
    ],
)
def test_event_logs_that_are_refused(log, options, message):
    with pytest.raises(js.InputError, match=message):
        js.from_trace(log, **options)
