"""From a log to a roster. Comparisons allow 4.5 standard errors, a false alarm once in 150,000."""

import heapq
import json

import numpy as np
import pandas as pd
import pytest
from data.logs import serve, stamped

import jaxsens as js
from jaxsens.cli.app import run
from jaxsens.fitting.shifts import possible_shifts, stretches
from jaxsens.logs.roster import Roster
from jaxsens.models.staff import Staff

WEEKDAY = {9: (50, 3), 10: (130, 6), 11: (90, 4), 12: (40, 6), 13: (60, 3)}  # by hour: arrivals, and agents
SATURDAY = {10: (40, 2), 11: (70, 3)}


def centre(weeks, seed=0, away=0.0, swing=0.2, profiles=(*[WEEKDAY] * 5, SATURDAY)):
    """Services of 2.5 minutes and patience of 5. After a call an agent is `away` for so long on average."""
    rng, rows = np.random.default_rng(seed), []
    for day in (7 * week + weekday for week in range(weeks) for weekday in range(len(profiles))):
        hours, factor = profiles[day % 7], 1 + swing * rng.choice([-1, 1])
        came = [60 * (hour + rng.random(rng.poisson(factor * rate))) for hour, (rate, _) in hours.items()]
        busy = []  # when each call in progress frees its agent
        for now in np.sort(np.concatenate(came)):
            start, ends = now, sorted(busy)
            while sum(end > start for end, _ in ends) >= (on := hours[min(int(start // 60), max(hours))][1]):
                start = min(min(end for end, _ in ends if end > start), 60 * (start // 60 + 1))
            if start - now > (patience := rng.exponential(5)):
                rows.append((1440 * day + now, None, None, 1440 * day + now + patience, None))
                continue
            while busy and busy[0][0] <= now:
                heapq.heappop(busy)
            agent = rng.choice(sorted(set(range(on)) - {who for end, who in busy if end > start}))
            end = start + rng.gamma(2, 1.25)
            heapq.heappush(busy, (end + rng.exponential(away), agent))
            rows.append((1440 * day + now, 1440 * day + start, 1440 * day + end, None, f"agent {agent}"))
    log = pd.DataFrame(rows, columns=["arrival", "start", "end", "left", "agent"])
    return stamped(log.drop(columns="agent").astype(float), "2024-03-04").assign(agent=log.agent)


@pytest.fixture(scope="module")
def month():
    return centre(4)


TRUE_COUNTS = [agents for hours in (WEEKDAY, SATURDAY) for _, agents in hours.values()]


@pytest.mark.slow
@pytest.mark.parametrize("agent", [None, "agent"])
def test_a_steady_roster_is_recovered(month, agent):
    result = js.from_trace(month, gave_up="left", roster=True, agent=agent)
    roster = result.diagnostics["roster"]
    assert roster["hours"] == [f"Mon-Fri {hour:02}:00" for hour in WEEKDAY] + ["Sat 10:00", "Sat 11:00"]
    assert roster["counts"] == TRUE_COUNTS
    assert np.std(roster["busyness"]) == pytest.approx(0.2, abs=0.04)
    assert not any("does not match" in warning for warning in result.warnings)


@pytest.mark.slow
def test_who_served_shows_the_servers_of_hours_in_which_nobody_waits():
    log = centre(2, swing=0, profiles=[{9: (60, 12), 10: (60, 12)}] * 5)
    blind, told = (js.from_trace(log, gave_up="left", roster=True, agent=agent) for agent in (None, "agent"))
    assert told.diagnostics["roster"]["counts"] == [12, 12] and told.diagnostics["roster"]["busyness"] == []
    assert any("--agent" in warning for warning in blind.warnings)


@pytest.mark.slow
def test_agents_who_are_often_away_give_a_model_with_the_logs_waits(tmp_path):
    log = centre(4, away=1.0)
    result = js.from_trace(log, gave_up="left", roster=True, agent="agent")
    roster, model = result.diagnostics["roster"], result.diagnostics["model"]
    assert np.round(roster["on_duty"]).tolist() == TRUE_COUNTS
    assert sum(roster["at_work"]) == pytest.approx(sum(TRUE_COUNTS) * 2.5 / 3.5, 0.1)
    assert [own["model"] / own["log"] for own in model.values()] == pytest.approx([1, 1, 1], abs=0.15)
    guessed = js.from_trace(log, gave_up="left", servers=6, write_config=tmp_path / "six.toml")
    assert "does not match the log" in guessed.warnings[-1] and "in the model" in str(guessed)
    assert js.load(tmp_path / "six.toml")[0].warnings == guessed.warnings[-1:]
    assert "--gave-up" in js.from_trace(log, roster=True, servers=3, write_config=tmp_path / "all.toml").warnings[0]


@pytest.mark.slow
def test_two_commands_give_a_roster_and_its_picture(month, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    month.to_csv("calls.csv", index=False)
    trace = "trace calls.csv --gave-up left --within 0.5 --roster --write-config fit.toml --plot log.png"
    assert run(trace.split()) == 0
    assert "Mon-Fri 12:00" in capsys.readouterr().out
    assert run(["optimize", "fit.toml", "--budget", "200000", "--plot", "roster.png", "--output", "roster.json"]) == 0
    best = js.load_result("roster.json")
    agents = best.solution["agents"]
    assert best["staff"].value.estimate == 5 * sum(agents[:5]) + sum(agents[5:])
    assert (best["hourly_level"].value.estimate > 0.8).all()
    assert agents[3] < TRUE_COUNTS[3] and agents[1] > TRUE_COUNTS[1]
    assert "hourly_level at Sat 11:00" in str(best) and (tmp_path / "roster.png").stat().st_size > 10_000
    assert best.plot().axes[0].get_xticklabels()[0].get_text() == "Mon-Fri 09:00"
    assert run(["estimate", "fit.toml", "--samples", "200", "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [(row["estimate"], row["stderr"]) for row in rows if row["measure"] == "staff" and row["wrt"]] == [(0, 0)]


@pytest.mark.slow
def test_a_roster_of_whole_shifts(month, tmp_path):
    js.from_trace(month, gave_up="left", roster=True, shift_hours=3, write_config=tmp_path / "shifts.toml")
    study, params = js.load(tmp_path / "shifts.toml")
    assert list(study.labels["agents"]) == [f"Mon-Fri {h:02}:00-{h + 3}:00" for h in (9, 10, 11)] + ["Sat 10:00-13:00"]
    first, second, third, saturday = params["agents"]
    assert (first + second + third, saturday) == (9, 3)  # the fewest that cover 3, 6, 4, 6, 3 and then 2, 3
    assert js.estimate(study, params, measures="staff", wrt=[], samples=64)["staff"].value.estimate == 5 * 27 + 9

    staff = Staff.of(study.model(params).servers)
    at_work = staff.counts[np.searchsorted(staff.edges, 60 * np.arange(48) + 30) - 1]
    assert at_work[9:14].tolist() == [first, first + second, 9, second + third, third]
    assert (at_work[14:34] == third).all() and (at_work[34:] == 3).all()  # the last shift clears the line


def test_shifts_pass_midnight_where_the_service_never_closes():
    roster = Roster(None, 60.0, np.arange(24), *[None] * 4)
    shifts = possible_shifts(roster, [8, 24])
    assert shifts.hours.tolist().count(24) == 1 and (shifts.covers.sum(0) == shifts.hours).all()
    assert list(stretches(shifts.covers[:, -1])) == [(23, 31)]
    assert shifts.fewest(np.full(24, 2)) @ shifts.hours == 48


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shift_hours": 7.5}, "whole number of hours"),
        ({"shift_hours": [8, 25]}, "from 1 to 24"),
        ({"shift_hours": 8, "roster": True}, "--write-config"),
    ],
)
def test_shifts_that_make_no_sense_are_refused_before_the_log_is_read(options, words):
    with pytest.raises(js.InputError, match=words):
        js.from_trace("no such file.csv", **options)


@pytest.mark.slow
def test_a_service_that_never_closes_is_warmed_up(tmp_path):
    rng = np.random.default_rng(0)
    arrival, service = rng.exponential(20, 6000).cumsum(), rng.exponential(90, 6000)
    result = js.from_trace(serve(arrival, service, 6), unit="min", roster=True, write_config=tmp_path / "ward.toml")
    assert result.diagnostics["roster"]["counts"] == [6] * 24
    study, params = js.load(tmp_path / "ward.toml")
    assert study.horizon.warmup == 1440
    levels = js.estimate(study, params, measures="hourly_level", wrt=[], samples=4000)["hourly_level"].value.estimate
    assert np.ptp(levels) < 0.15  # from empty, the first hour's would be 1


@pytest.mark.slow
@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("method", ["lr", "auto"])
def test_busyness_mixes_poisson_counts(scheduled, method):
    """With a factor of mean 1 and variance 1/4, a count of mean m has variance m + m² / 4."""

    def queue(p):
        gaps = js.Schedule([p["lam"] / 2, 1.5 * p["lam"]], every=5) if scheduled else js.Exponential(p["lam"])
        return js.Queue(gaps, js.Exponential(1.0), capacity=1, busyness=js.Gamma(4, 0.25))

    measures = {"served": js.Total("served"), "all": js.Total(lambda out, p: out["served"] + out["blocked"])}
    study = js.Study(queue, js.Time(10.0), measures)
    count = js.estimate(study, {"lam": 2.0}, measures="all", method=method, samples=40_000)["all"]
    for found, exact in ((count.value, 20), (count.grad["lam"], 10)):
        assert found.stderr < 0.02 * exact and abs(found.estimate - exact) < 4.5 * found.stderr
    assert count.value.stderr**2 * 40_000 == pytest.approx(20 + 400 / 4, 0.25)


def test_busyness_is_refused_where_it_makes_no_sense():
    def study(law, horizon):
        model = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0), busyness=law)  # noqa: E731
        return js.Study(model, horizon, {"wait": js.Mean("wait")})

    with pytest.raises(js.InputError, match="no one steady state"):
        js.estimate(study(js.Gamma(4, 0.25), js.SteadyState()), {"lam": 0.5})
    with pytest.raises(js.JaxsensError, match="busyness must draw a positive"):
        js.estimate(study(js.Normal(1.0, 1.0), js.Steps(10)), {"lam": 0.5}, wrt=[])


@pytest.mark.parametrize(("labels", "message"), [('agents = ["a"]', "needs 4 labels"), ('agent = ["a"]', "'agents'")])
def test_labels_must_fit(tmp_path, labels, message, capsys):
    run(["examples", "roster"])
    (tmp_path / "c.toml").write_text(f"{capsys.readouterr().out}\n[labels]\n{labels}\n")
    with pytest.raises(js.InputError, match=message):
        js.load(tmp_path / "c.toml")
