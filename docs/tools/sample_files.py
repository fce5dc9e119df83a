"""Made-up files of the kinds that the manual's examples read."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd


def write_call_log() -> None:
    """A call centre's export: five agents, callers who hang up, and 0:00:00 for what did not happen."""
    rng, rows = np.random.default_rng(0), []
    for day in range(11, 16):
        free = np.zeros(5)
        for queued in np.sort(rng.uniform(9 * 3600, 17 * 3600, 600)):
            answered, hung_up = max(queued, free.min()), queued + rng.exponential(120)
            if answered <= hung_up:
                free[free.argmin()] = finished = answered + rng.exponential(180)
                times = queued, answered, finished, 0
            else:
                times = queued, 0, 0, hung_up
            rows.append([f"2024-03-{day}", *(f"{t // 3600}:{t // 60 % 60:02}:{t % 60:02}" for t in map(int, times))])
    columns = ["day", "queued", "answered", "finished", "hung_up"]
    pd.DataFrame(rows, columns=columns).to_csv("calls.tsv", sep="\t", index=False)


def write_other_logs() -> None:
    """One queue in each of the other layouts that the manual describes."""
    rng = np.random.default_rng(0)
    arrival, service = rng.exponential(120, 300).cumsum(), rng.exponential(60, 300)
    before = service.cumsum() - service
    start = np.maximum(arrival, before + np.maximum.accumulate(arrival - before))
    seconds = pd.DataFrame({"began": arrival, "answered": start, "ended": start + service}).round()
    log = seconds.apply(lambda column: pd.Timestamp("2024-03-04") + pd.to_timedelta(column, unit="s"))
    ringing, talking = log.answered - log.began, log.ended - log.answered
    log.assign(ringing=ringing, talking=talking, billsec=talking.dt.seconds).to_csv("phones.csv")
    log.reindex(columns=[*range(9), *log], fill_value="x").to_csv("Master.csv", header=False, index=False)
    jobs = log.set_axis(["Submit", "Start", "End"], axis=1).assign(Partition="gpu")
    jobs.to_csv("jobs.txt", sep="|", index_label="JobID")
    event = (
        '<event><string key="concept:name" value="Triage"/><string key="lifecycle:transition" value="{}"/>'
        '<date key="time:timestamp" value="{}"/></event>'
    )
    traces = ("".join(map(event.format, ("schedule", "start", "complete"), row)) for row in log.astype(str).to_numpy())
    text = "<log>" + "".join(f"<trace>{trace}</trace>" for trace in traces) + "</log>"
    Path("hospital.xes.gz").write_bytes(gzip.compress(text.encode()))


def write_sample_files(page: str) -> None:
    """Write, in the working folder, those that this text names."""
    if "calls.tsv" in page:
        write_call_log()
    if "phones.csv" in page:
        write_other_logs()
