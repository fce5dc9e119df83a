import json
import os
import re
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pytest

import jaxsens as js
from jaxsens.cli import job, main
from jaxsens.cli.examples import shipped
from jaxsens.results import Optimum, Row

FACTS = {"rows": (Row("cost", None, "ipa", 1.0, 0.1, 0.8, 1.2),), "samples": 10, "steps": 20, "seconds": 0.1}
RESULT = js.Result(**FACTS, warnings=("mind [this]\x1b",))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSENS_NO_CACHE", "1")
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, (out, err) = main(line.split()), capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def analysis(monkeypatch):
    """Stands in for every analysis: keeps its arguments, and returns what `answer` does."""
    seen = SimpleNamespace(answer=lambda: RESULT, options=None)

    def record(study, params, **options):
        seen.params, seen.options = params, {key: value for key, value in options.items() if value is not None}
        return seen.answer()

    for name in ("estimate", "compare", "what_if", "optimize"):
        monkeypatch.setitem(vars(js), name, record)
    return seen


def with_run(tmp_path, table):
    (tmp_path / "mine.toml").write_text(shipped()["service_level"].read_text(encoding="utf-8") + f"[run]\n{table}")


def test_a_method_for_each_parameter_and_sweeps_reach_the_analysis(run, analysis, tmp_path):
    run("estimate mg1 --method lam=fd,p=lr --step 0.1")
    assert analysis.options["method"] == {"lam": js.FD(0.1), "p": "lr"}
    with_run(tmp_path, 'method = { mu = "kernel" }\nbandwidth = 0.5')
    run("estimate mine.toml")
    assert analysis.options["method"] == {"mu": js.Kernel(0.5)}
    run("compare mg1 --horizon 5,10 --horizon 20:40:3 --at lam=0.1,0.2")
    assert (analysis.options["horizons"], analysis.options["at"]) == ([5, 10, 20, 30, 40], {"lam": [0.1, 0.2]})
    assert "name each parameter once" in run("estimate mg1 --method lam=lr,ipa").err


@pytest.mark.slow
def test_compare_draws_a_sweep_and_histograms(run, tmp_path):
    done = run(
        "compare mm1_transient --method lr --wrt lam --horizon 1,4 --samples 2000 --format csv --plot sweep.png "
        "--histograms samples.svg"
    )
    assert done.status == 0 and ",horizon," in done.out.splitlines()[0]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("samples.svg").read_text()


@pytest.mark.slow
def test_estimate_gives_the_table_of_reiman_and_weiss(run, tmp_path):
    done = run("estimate mg1 --method ipa --samples 1e5 --output result.json --plot result.png")
    assert (done.status, done.out) == (0, "")
    for row, exact in zip(js.load_result("result.json").rows, (2.25, 5, 4.25), strict=True):
        assert abs(row.estimate - exact) < 4.5 * row.stderr < 0.15 * exact
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("estimate mg1 --set lam=1.2", "unstable"),
        ("estimate mg1 --set lam=-1", "model.interarrival"),
        ("estimate mg1 --set lamda=1", "Did you mean 'lam'"),
        ("estimate mg1 --set lam", "NAME=VALUE"),
        ("estimate mg1 --set lam=nan", "finite"),
        ("estimate mg1 --set lam=0,5", "holds 1 numbers, not 2"),
        ("estimate portfolio --set w=[1,[2]]", "rectangular"),
        ("estimate mg1 --wrt lamda", "lamda"),
        ("estimate mg1 --method ipaa", "Did you mean 'ipa'"),
        ("estimate mg1 --samples 1.5", "whole number"),
        ("estimate mg1 --samples 9 --rel-error 0.1", "not both"),
        ("estimate mg1 --step 0.1", "--step needs a --method that takes it: fd"),
        ("estimate mg1 --assume-valid", "--assume-valid needs"),
        ("estimate mg1 --format xml", "--format"),
        ("estimate mg1 --sed 1", "--seed"),
        ("estimate mg2", "Did you mean 'mg1'"),
        ("estimate mg1.toml", "cannot read mg1.toml"),
        ("estimate", "CONFIG"),
        ("estimat mg1", "estimat"),
        ("what-if mg1", "--at"),
        ("what-if mg1 --at lam=1:2", "FIRST:LAST:COUNT"),
        ("optimize mg1", "no [optimize]"),
        ("examples inventry", "Did you mean 'inventory'"),
    ],
)
def test_a_refusal_is_one_line(run, line, said):
    done = run(line)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1) and said in done.err


def test_trace_draws_its_diagnostics_and_marks_what_is_not_reliable(run, tmp_path):
    rows = "".join(f"{i},{i},{i + 0.2 + 0.1 * (i % 5)}\n" for i in range(400))  # arrivals by the clock, not Poisson
    (tmp_path / "log.csv").write_text("arrival,start,end\n" + rows)
    done = run("trace log.csv --plot log.svg")
    assert done.status == 0 and "Poisson" in done.err and "d sojourn / d service_rate" in done.out
    assert all(words in (tmp_path / "log.svg").read_text("utf-8") for words in ("Service times", "not reliable"))


def test_set(run, analysis):
    run("estimate portfolio --set w=[.1,.2,0.3,4e-1] --set w[2]=-1")
    assert analysis.params["w"].tolist() == [0.1, 0.2, -1, 0.4]


def test_flags_override_the_run_table(run, analysis, tmp_path):
    with_run(tmp_path, 'rel_error = 0.1\nseed = 7\nmeasure = "cost"\nformat = "json"\norder = 2')
    assert json.loads(run("estimate mine.toml").out) == RESULT.to_dict()
    assert analysis.options == {"rel_error": 0.1, "seed": 7, "measures": ["cost"], "method": "auto", "order": 2}
    done = run("estimate mine.toml --samples 50 --seed 0 --order 0 --measure p90 --format csv")
    assert analysis.options == {"samples": 50, "seed": 0, "measures": ["p90"], "method": "auto", "order": 0}
    assert done.out.startswith("measure,wrt,")
    run("estimate mg1 --rel-error 0.2 --sampling qmc")
    assert analysis.options == {"rel_error": 0.2, "method": "auto", "sampling": "qmc"}


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("", js.IPA(assume_valid=True)),
        ("--check-valid", js.IPA()),
        ("--method lr", "lr"),
        ("--method kernel --bandwidth 0.5", js.Kernel(0.5)),
        ("--method fd --step 0.01", js.FD(0.01)),
    ],
)
def test_options_stay_with_their_method(run, analysis, tmp_path, flags, method):
    with_run(tmp_path, 'method = "ipa"\nassume_valid = true')
    run(f"estimate mine.toml {flags}")
    assert analysis.options["method"] == method
    run("compare mine.toml --method ipa --method fd --step 0.1")
    assert analysis.options == {"methods": ["ipa", js.FD(0.1)]}


def test_what_if_flags_replace_the_table(run, analysis):
    run("what-if mm1_transient --at lam=1:1.3:4 --at mu=2,3 --weights interpolate --common-random-numbers")
    assert analysis.options == {
        "predict": {"lam": [1, 1.1, 1.2, 1.3], "mu": [2, 3]},
        "simulate": {"lam": [1, 2]},
        "weights": "interpolate",
        "common_random_numbers": True,
    }


def test_warnings_go_to_standard_error_as_plain_text(run, analysis):
    done = run("estimate mg1")
    assert done.err == "warning: mind [this]\\x1b\n" and "mind" not in done.out


def test_an_infeasible_problem_has_no_solution(run, analysis):
    def refuse():
        closest = Optimum(**FACTS, solution=None, verdict="Infeasible.", objective={"minimize": "cost"})
        raise js.InfeasibleError("no feasible point.", closest)

    analysis.answer = refuse
    done = run("optimize service_level --format json")
    assert (done.status, done.err, json.loads(done.out)["solution"]) == (2, "error: no feasible point.\n", None)


def test_an_interrupted_run_is_printed(run, analysis):
    analysis.answer = lambda: replace(RESULT, interrupted=True)
    done = run("estimate mg1")
    assert done.status == 130 and "Interrupted" in done.out and "1.00" in done.out


@pytest.mark.parametrize(
    "flags",
    [
        "--output no/x.json",
        "--output .",
        "--plot x.txt",
        "--output mine.toml",
        "--output x.png --plot x.png",
        "--checkpoint no/x",
    ],
)
def test_paths_are_checked_before_the_run(run, analysis, tmp_path, flags):
    with_run(tmp_path, "")
    assert (run(f"estimate mine.toml {flags}").status, analysis.options) == (2, None)


def test_a_file_holds_what_its_ending_says(run, analysis):
    for name in ("t.XLSX", "t.tsv", "t.csv", "t.json", "t.txt", "t", "lam=0.5"):
        assert run(f"estimate mg1 --output {name}").status == 0
    assert list(openpyxl.load_workbook("t.XLSX")["rows"].values)[1] == ("cost", None, "ipa", 1.0, 0.1, 0.8, 1.2)
    assert Path("t.tsv").read_text().splitlines()[1] == "cost\t\tipa\t1.0\t0.1\t0.8\t1.2"
    assert Path("t.csv").read_text().splitlines()[1] == "cost,,ipa,1.0,0.1,0.8,1.2"
    assert js.load_result("t.json").rows == RESULT.rows
    assert {Path(name).read_text() for name in ("t.txt", "t", "lam=0.5")} == {run("estimate mg1").out}
    assert "its name says csv" in run("estimate mg1 --output t.csv --format json").err
    assert js.load_result("t.csv").rows == RESULT.rows


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *(
            (f"estimate mg1 --output t.{own}", ".json, .csv, .tsv, .xlsx")
            for own in ("xls", "parquet", "PDF", "csv.gz")
        ),
        ("estimate mg1 --output t.xlsx --format csv", "names a workbook"),
        ("trace log.csv --output t.xlsx --format json", "names a workbook"),
        ("trace log.csv --output t.html", ".json, .csv, .tsv, .xlsx"),
    ],
)
def test_an_ending_that_promises_another_format_is_refused_before_the_run(run, analysis, tmp_path, line, message):
    done = run(line)
    assert (done.status, analysis.options, list(tmp_path.iterdir())) == (2, None, []) and message in done.err


def test_a_result_too_large_for_a_workbook_is_printed(run, analysis):
    analysis.answer = lambda: replace(RESULT, rows=(replace(RESULT.rows[0], measure="x" * 40_000),))
    done = run("estimate mg1 --output t.xlsx")
    assert done.status == 2 and "limit is 32,767" in done.err and "x" * 40_000 in done.out


def test_a_result_outlives_its_folder(run, analysis, tmp_path):
    (tmp_path / "out").mkdir()
    analysis.answer = lambda: (tmp_path / "out").rmdir() or RESULT
    done = run("estimate mg1 --output out/x.json --plot out/x.svg")
    assert done.status == 2 and json.loads(done.out) == RESULT.to_dict() and "x.svg" in done.err


def test_examples(run, analysis, tmp_path):
    assert [line.split()[0] for line in run("examples").out.splitlines()] == list(shipped())
    (tmp_path / "mg1").write_text(run("examples mmc").out)
    run("estimate mg1")
    assert set(analysis.params) == {"lam", "mu"}  # a file comes before the example of its name
    assert run("--version").out == f"jaxsens {js.__version__}\n"


def test_a_scheduler_needs_dask(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.distributed", None)
    assert "jaxsens[dask]" in run("estimate mg1 --scheduler tcp://127.0.0.1:1").err


def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(job, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        done = run(f"estimate mg1 --scheduler tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert done.status == 2 and "cannot reach" in done.err


def in_a_process(line, **environment):
    """The exit status, and the packages that were imported."""
    inherited = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    command = [sys.executable, "-X", "importtime", "-m", "jaxsens", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, env=inherited | environment)
    return done.returncode, {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def test_the_process_exits_with_the_status():
    assert in_a_process("examples unheard_of")[0] == 2


def test_help_imports_nothing_heavy():
    status, imported = in_a_process("estimate --help")
    assert status == 0 and "typer" in imported and not imported & {"jax", "numpy", "pandas", "matplotlib"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is the platform's")
def test_estimate_fills_the_cache_and_imports_no_more_than_it_needs(tmp_path):
    status, imported = in_a_process("estimate newsvendor --samples 1000", XDG_CACHE_HOME=str(tmp_path))
    assert status == 0 and "jax" in imported and not imported & {"pandas", "matplotlib", "pyarrow", "optax"}
    assert list((tmp_path / "jaxsens").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is the platform's")
@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "jaxsens"),
        ({"JAXSENS_NO_CACHE": "1"}, None),
        ({"XDG_CACHE_HOME": os.devnull}, None),
        ({"JAX_COMPILATION_CACHE_DIR": "theirs"}, "theirs"),
    ],
)
def test_cache_settings(monkeypatch, tmp_path, environment, expected):
    chosen = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)} | environment)
    monkeypatch.setattr("jaxsens.compiler.cache.keep_in", chosen.append)
    job.use_cache()
    assert [folder and folder.resolve() for folder in chosen] == [expected and tmp_path / expected]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_prints_the_estimate_so_far():
    # A background job inherits "ignore" for SIGINT, so the handler is put back first.
    code = "import signal, jaxsens.cli; signal.signal(signal.SIGINT, signal.default_int_handler); jaxsens.cli.main()"
    line = "estimate newsvendor --samples 1e12 --max-seconds 60 --format json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"JAXSENS_NO_CACHE": "1"}}
    with subprocess.Popen([sys.executable, "-c", code, *line.split()], text=True, **pipes) as process:
        next(progress for progress in process.stderr if re.search(r"s: [1-9][\d,]* of", progress))
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=30)
    assert process.returncode == 130 and "Traceback" not in err
    assert json.loads(out)["interrupted"] and json.loads(out)["samples"] > 0


MANUAL = (Path(__file__).parents[2] / "docs/reference/command.md").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("line", re.findall(r"^jaxsens (.*)", MANUAL, re.MULTILINE))
def test_the_manual_runs(run, line):
    done = run(line + " --max-seconds 0.2" * (not line.startswith("examples")))
    assert done.status == 0, done.err


def test_the_manual_has_every_flag(run):
    helps = "".join(run(f"{verb} --help").out for verb in ("estimate", "compare", "what-if", "optimize"))
    assert {flag for flag in re.findall(r"--[a-z-]+[a-z]", helps) if flag not in MANUAL} == set()
