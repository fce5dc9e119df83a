"""The manual's examples run, its links resolve, and it names the whole interface."""

import gzip
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, stamped

import jaxsens as js
from jaxsens.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def commands(block: str) -> Iterator[tuple[list[str], str | None]]:
    """The arguments of each jaxsens command, and the file that its output is sent to."""
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.split("&&"):
            if found := re.match(r"\s*(?:\$ )?(?:\S*/|\S*python\S* -m )?jaxsens (.*)", part):
                words = shlex.split(found[1], comments=True)
                end = next((index for index, word in enumerate(words) if word in (">", "|")), len(words))
                yield words[:end], words[end + 1] if words[end : end + 1] == [">"] else None


def write_call_log() -> None:
    """The export that logs.md describes: five agents, callers who hang up, and 0:00:00 for what did not happen."""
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
    """One queue in each of the other layouts that logs.md describes."""
    log = stamped(mmc(300, 0)).set_axis(["began", "answered", "ended"], axis=1)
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


@pytest.mark.slow
@each_page
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSENS_NO_CACHE", "1")
    text, namespace = read(page), {"__name__": __name__}
    if "calls.tsv" in text:
        write_call_log()
    if "phones.csv" in text:
        write_other_logs()
    if "configs/" in text:
        Path("configs").mkdir()
        for config in (ROOT / "configs").glob("*.toml"):
            Path("configs", config.name).write_bytes(config.read_bytes())
    for block in FENCE.finditer(text):
        if block[1] == "python":
            above = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback shows the page's own line
            exec(compile(above + block[2], str(page), "exec"), namespace)
        for arguments, target in commands(block[2]) if block[1] in ("sh", "bash", "console") else ():
            capsys.readouterr()
            status, shown = main(arguments), capsys.readouterr()
            assert status == 0, f"jaxsens {shlex.join(arguments)}\n{shown.err}"
            if target:
                Path(target).write_text(shown.out, encoding="utf-8")


def test_commands_are_found_however_they_are_written():
    block = (
        "make test\ncd x && .venv/bin/jaxsens examples a > a.toml  # a copy\n$ jaxsens estimate \\\n  'a b' | head\n"
    )
    assert list(commands(block)) == [(["examples", "a"], "a.toml"), (["estimate", "a b"], None)]


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", read(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_api_page_has_exactly_the_public_names():
    rows = re.findall(r"^\| (.*?) \| (.*) \|$", read(ROOT / "docs/api.md"), re.MULTILINE)
    cells = [first if first.startswith("`") else second for first, second in rows]
    assert {name for cell in cells for name in re.findall(r"`(\w+)[(`]", cell)} == set(js.__all__)


def test_the_architecture_page_names_real_files():
    named = re.findall(r"`((?:\w+/)+(?:\w+\.py)?|\w+\.py)`", read(ROOT / "docs/architecture.md"))
    assert [name for name in named if not ((ROOT / "jaxsens" / name).exists() or (ROOT / name).exists())] == []
