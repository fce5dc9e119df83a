"""Logs as files: their spellings, their faulty rows, the command, and the config written from them."""

import json
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, serve, stamped

import jaxsens as js

STAMPS = stamped(mmc(1500, 0), "2024-03-13 22:00:00")
SECONDS = (STAMPS - pd.Timestamp("2024-03-13")).apply(lambda times: times.dt.total_seconds())
CLOCK = STAMPS.apply(lambda times: times.dt.strftime("%H:%M:%S"))
SAVED = {
    "iso": (STAMPS.to_csv(index=False), {}),
    "shuffled": (STAMPS.sample(frac=1, random_state=0).to_csv(), {}),
    "german": (STAMPS.to_csv(sep=";", date_format="%d.%m.%Y %H:%M:%S"), {}),
    "american": (STAMPS.to_csv(date_format="%m/%d/%Y %I:%M:%S %p"), {}),
    "zoned": (STAMPS.to_csv(date_format="%Y-%m-%dT%H:%M:%S-05:00"), {}),
    "date column": (CLOCK.assign(Tag=STAMPS.arrival.dt.strftime("%Y%m%d")).to_csv(sep="\t"), {"date": "tag"}),
    "dated arrival only": (CLOCK.assign(arrival=STAMPS.arrival).to_csv(), {}),
    "minutes": ((SECONDS / 60).to_csv(sep=";", decimal=","), {"unit": "min"}),
    "titled": ("Calls\n\n" + STAMPS.to_csv(header=["Came In", "START ", "end"]), {"arrival": "came_in"}),
}


def numbers(result):
    return result.to_pandas()[["estimate", "stderr"]].to_numpy()


@pytest.mark.parametrize("variant", [*SAVED, "xlsx", "parquet"])
def test_every_way_of_saving_gives_the_same_result(tmp_path, variant):
    path, (text, options) = tmp_path / f"log.{variant}", SAVED.get(variant, ("", {}))
    {"xlsx": STAMPS.to_excel, "parquet": STAMPS.to_parquet}.get(variant, lambda to: to.write_text(text, "utf-16"))(path)
    clean, result = js.from_trace(STAMPS, servers=1), js.from_trace(path, servers=1, **options)
    np.testing.assert_allclose(numbers(result), numbers(clean), rtol=1e-6)
    assert result.warnings == clean.warnings
    assert result.diagnostics["arrivals"]["rates"] == pytest.approx(clean.diagnostics["arrivals"]["rates"])


def test_units_scale_values_and_derivatives():
    minutes, hours = (js.from_trace(STAMPS, unit=unit) for unit in ("min", "h"))
    np.testing.assert_allclose(numbers(minutes)[:2], numbers(hours)[:2] * [[60], [3600]])
    assert [row.extra["unit"] for row in hours.rows[:2]] == ["h", "h per (1/h)"]


def test_times_of_several_days_without_their_dates_draw_a_warning():
    assert any("read as one day" in warning for warning in js.from_trace(CLOCK).warnings)


def test_faulty_rows_are_counted_with_their_lines(tmp_path):
    log = SECONDS.copy()
    log.loc[10, "end"] = log.start[10] - 5
    log.loc[20, "start"] = log.arrival[20] - 30
    log.loc[30, "arrival"] = log.start[30] + 1
    log.loc[[40, 41], ["start", "end"]] = -1
    log.loc[50, "arrival"] = np.nan
    log.to_csv(tmp_path / "log.csv")
    result = js.from_trace(tmp_path / "log.csv", missing=-1)
    assert {fault: found["lines"] for fault, found in result.diagnostics["faults"].items()} == {
        "an end before the start": [12],
        "a start before the arrival": [22],
        "start just before the arrival": [32],
        "neither service nor giving up": [42, 43],
        "no arrival time": [52],
    }
    assert "Left out as impossible: 1 row with an end before the start (line 12)." in result.warnings
    result.save(tmp_path / "result.json")
    assert js.load_result(tmp_path / "result.json").diagnostics == result.diagnostics


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (STAMPS, {"start": "end", "end": "start"}, "rows are impossible"),
        (STAMPS, {"start": "end"}, "three different columns"),
        (STAMPS, {"arrival": "arrived"}, "Did you mean 'arrival'"),
        (STAMPS[:5], {}, "at least 10"),
        (STAMPS, {"group": "end"}, "Replications need"),
        (STAMPS, {"servers": 0}, "whole number"),
        (STAMPS, {"within": float("nan")}, "finite number"),
        (STAMPS, {"confidence": 95}, "between 0 and 1"),
        (STAMPS, {"unit": "mins"}, "Did you mean 'min'"),
        (STAMPS, {"service_dist": "lognormal"}, "unknown distribution"),
        (STAMPS, {"write_config": "unwritten.toml"}, "how many servers"),
        (SECONDS / 86_400 + 45_364, {}, "serial date"),
        ((SECONDS % 3600).assign(date=SECONDS.arrival // 3600), {}, "State their unit"),
        (STAMPS, {"agent": "end"}, "ask for one"),
        (STAMPS, {"where": "site=north"}, "values by column"),
        (STAMPS, {"roster": "roster.toml"}, "write_config"),
        (SECONDS, {"roster": True}, "needs the time of day"),
        ([1, 2], {}, "path of a file"),
    ],
)
def test_refusals(log, options, message):
    with pytest.raises(js.InputError, match=message):
        js.from_trace(log, **options)


def test_a_known_rate_that_the_log_contradicts_draws_a_warning():
    assert any("was given as 30" in warning for warning in js.from_trace(STAMPS, arrival_rate=30).warnings)


def shop(days, patience):
    """Open from 9 to 12, with 1, 3 and 2 arrivals a minute."""
    rng = np.random.default_rng(0)
    hours = [(1440 * day + 60 * hour, rate) for day in range(days) for hour, rate in ((9, 1), (10, 3), (11, 2))]
    arrival = np.sort(np.concatenate([first + rng.uniform(0, 60, rng.poisson(60 * rate)) for first, rate in hours]))
    return serve(arrival, rng.gamma(2, 0.5, len(arrival)), 3, patience(rng, len(arrival)))


@pytest.mark.parametrize("shape", [1, 2])
def test_the_config_recovers_the_system(tmp_path, shape):
    log, path = shop(100, lambda rng, count: 2 * rng.weibull(shape, count)), tmp_path / "shop.toml"
    js.from_trace(log, gave_up="left", unit="min", servers=3, write_config=path)
    config = tomllib.loads(path.read_text())
    model, rates = config["model"], np.array([1, 3, 2])
    found = [float(rate.removesuffix(" * demand")) for rate in model["arrivals"]["rates"]]
    assert (abs(found - rates) < 4.5 * np.sqrt(rates / 6000)).all()  # a false alarm once in 50,000
    assert (config["horizon"]["time"], model["arrivals"]["every"], model["servers"]) == (180, 60, 3)
    assert np.mean(model["service"]["values"]) == pytest.approx((log.end - log.start).mean(), 1e-5)
    # Over 2,000 give up, so these standard errors are below 2.5%. Ignoring censoring would be wrong by half or more.
    fitted = model["patience"]
    assert (fitted.get("shape", 1), fitted.get("scale") or 1 / fitted["rate"]) == pytest.approx((shape, 2), 4.5 * 0.025)


def test_the_config_runs_and_gives_the_logs_wait(tmp_path):
    log, path = shop(100, lambda rng, count: rng.exponential(2, count)), tmp_path / "shop.toml"
    seen = js.from_trace(log, gave_up="left", unit="min", servers=3, write_config=path)["wait"].value
    result = js.estimate(*js.load(path), measures=["wait"], wrt=[], samples=1000, seed=0)
    simulated = result["wait"].value
    assert seen.stderr < 0.04 * seen.estimate
    assert abs(simulated.estimate - seen.estimate) < 4.5 * np.hypot(seen.stderr, simulated.stderr)


@pytest.mark.skipif(sys.platform == "win32", reason="such a name cannot exist there")
def test_writing_replaces_nothing_unasked_and_keeps_names_inert(tmp_path):
    log, path = tmp_path / 'calls"\n[run]\nseed = 1\n.csv', tmp_path / "model.toml"
    STAMPS.to_csv(log)
    path.write_text("mine")
    with pytest.raises(js.InputError, match="exists"):
        js.from_trace(log, servers=1, write_config=path)
    with pytest.raises(js.InputError, match="the log itself"):
        js.from_trace(log, servers=1, write_config=log, overwrite=True)
    assert path.read_text() == "mine"
    js.from_trace(log, servers=1, write_config=path, overwrite=True)
    assert "run" not in tomllib.loads(path.read_text())


@pytest.mark.slow
def test_the_command_reads_a_call_centres_export_without_jax(tmp_path):
    log = stamped(shop(7, lambda rng, count: rng.exponential(2, count)), "1999-02-01")
    export = log.apply(lambda times: times.dt.strftime("%H:%M:%S")).fillna("0:00:00")
    export.assign(ymd=log.arrival.dt.strftime("%y%m%d")).to_csv(tmp_path / "calls.tsv", sep="\t", index=False)
    script = (
        "import sys; from jaxsens.cli.app import run; code = run(sys.argv[1:]); sys.exit(code or 'jax' in sys.modules)"
    )
    flags = "trace calls.tsv --date ymd --gave-up left --missing 0:00:00 --servers 3 --format json"
    done = subprocess.run([sys.executable, "-c", script, *flags.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "not steady Poisson" in done.stderr
    assert json.loads(done.stdout)["diagnostics"]["arrivals"]["first_hour"] == 9
