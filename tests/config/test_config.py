import contextlib
import copy
import pickle
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsens as js
from jaxsens.cli.examples import shipped
from jaxsens.config.laws import LAWS
from jaxsens.config.loader import config_from, read_config

QUEUE = """
[parameters]
lam = 0.5
mu = 1
[model]
kind = "queue"
interarrival = { dist = "exponential", rate = "lam" }
service = { dist = "exponential", rate = "mu" }
[horizon]
steps = 10
[measures]
wait = { mean = "wait" }
"""
RECURSION = """
[parameters]
a = 2.0
[model]
kind = "recursion"
initial = { x = 1.0, y = 0.0 }
draws.first = { dist = "deterministic", value = "a * x" }
draws.second = { dist = "deterministic", value = "first + 1", threshold = "2 * a" }
update = { x = "second", y = "y + x * second.above" }
[horizon]
steps = 3
[measures]
y = { final = "y" }
"""
PORTFOLIO = """
[model]
kind = "portfolio"
[model.returns]
prices = "data/prices.csv"
[horizon]
steps = 1
[measures]
gain = { mean = "gain" }
"""
MANUAL = (Path(__file__).parents[2] / "docs/reference/config.md").read_text(encoding="utf-8")
SERVICE = 'service = { dist = "exponential", rate = "mu" }'
WAIT = 'wait = { mean = "wait" }'


@pytest.fixture
def load(tmp_path):
    def load(text, old="", new=""):
        assert old in text
        (tmp_path / "model.toml").write_text(text.replace(old, new), encoding="utf-8")
        return js.load(tmp_path / "model.toml")

    return load


def values(study, params, **options):
    return {row.label: row.estimate for row in js.estimate(study, params, **{"samples": 2000} | options).rows}


def test_a_config_builds_the_study_that_python_would(load):
    study, params = load(QUEUE)
    by_hand = js.Study(
        lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"])), js.Steps(10), {"wait": js.Mean("wait")}
    )
    assert params == {"lam": 0.5, "mu": 1.0} and type(params["mu"]) is float
    assert (study.horizon, study.measures) == (by_hand.horizon, by_hand.measures)
    assert values(study, params, method="ipa") == pytest.approx(values(by_hand, params, method="ipa"))


@pytest.mark.parametrize("name", shipped())
def test_each_example_loads_without_compiling_and_can_be_sent_to_a_worker(name, caplog):
    with jax.log_compiles():
        study, params = js.load(shipped()[name])
    assert "Compiling" not in caplog.text
    sent = pickle.loads(pickle.dumps(study))
    assert sent == study and type(sent.model(params)) is type(study.model(params))
    assert shipped()[name].read_text(encoding="utf-8").startswith("# ")


def test_every_distribution_takes_its_documented_keys(load):
    numbers = {"low": 0.5, "mode": 1, "high": 3, "p": 0.5, "probs": [0.5, 0.5], "rates": [1, 2], "values": [1, 2]}
    for name, (title, required, optional) in LAWS.items():
        keys = {key: numbers.get(key, 3) for key in f"{required} {optional}".split()}
        if name.startswith("multivariate"):
            keys |= {"mean": [0, 0], required.split()[1]: [[1, 0], [0, 1]]}
        table = ", ".join(f"{key} = {value}" for key, value in keys.items())
        study, params = load(QUEUE, SERVICE, f'service = {{ dist = "{name}", {table} }}')
        assert type(study.model(params).service) is getattr(js, title)


def test_empirical_scale_and_a_schedule(load):
    text = QUEUE.replace(SERVICE, 'service = { dist = "empirical", values = [1, 3], scale = "1 / lam" }')
    study, params = load(
        text, 'interarrival = { dist = "exponential", rate = "lam" }', 'arrivals = { rates = ["lam", 2], every = 8 }'
    )
    queue = study.model(params)
    assert queue.service.values.tolist() == [2, 6]
    assert (queue.interarrival.rates.tolist(), queue.interarrival.every) == ([0.5, 2], 8)


def test_a_network():
    study, params = js.load(shipped()["rework"])
    stations = study.model(params).stations
    assert (stations["make"].servers, dict(stations["inspect"].routing)) == (2, {"make": 0.2})


@pytest.mark.parametrize(
    ("table", "horizon"),
    [
        ("steps = 1e3\nwarmup = 5", js.Steps(1000, 5)),
        ("time = 8\nwarmup = 0.5\nmax_steps = 99", js.Time(8, 0.5, max_steps=99)),
        ("steady_state = true", js.SteadyState()),
        ("steady_state = false\nsteps = 2", js.Steps(2)),
    ],
)
def test_horizons(load, table, horizon):
    assert load(QUEUE, "steps = 10", table)[0].horizon == horizon


def test_measures(load):
    table = """
    late = { probability = "wait", at_least = "2 / mu", when = "final" }
    early = { probability = "wait", at_most = "1 / 4" }
    worst = { cvar = "wait", level = 0.9 }
    rate = { total = "mu" }
    """
    study, params = load(QUEUE, WAIT, table)
    assert study.measures["late"].at_least(params) == 2 and study.measures["late"].is_final
    assert study.measures["early"] == js.Probability("wait", at_most=0.25)
    assert study.measures["worst"] == js.CVaR("wait", 0.9)
    assert study.measures["rate"].of({}, params) == 1


def test_a_recursion_reads_the_old_state_earlier_draws_and_decisions(load):
    # x goes 1, 3, 7, 15, and is above 4 from the second step on, so y = 3 + 7.
    assert values(*load(RECURSION), order=0) == {"y": 10}


@pytest.mark.slow
def test_until(load):
    text = RECURSION.replace("steps = 3", 'until = "x > 3 * a"').replace('final = "y"', 'final = "time"')
    assert values(*load(text), order=0) == {"y": 2}


@pytest.mark.parametrize(
    ("text", "old", "new", "said"),
    [
        (QUEUE, "[horizon]", "[horizn]", "unknown key 'horizn'. Did you mean 'horizon'"),
        (QUEUE, "[parameters]", "version = 2\nnovelty = 1\n[parameters]", "version: 2 is newer"),
        (QUEUE, "lam = 0.5", 'lam = "0.5"', "parameters.lam: .* no quotes"),
        (QUEUE, "lam = 0.5", "lam = inf", "parameters.lam: .* finite"),
        (QUEUE, "lam = 0.5", "lam = true", "parameters.lam: .* not true"),
        (QUEUE, "lam = 0.5", "hang-up = 1", "'hang-up' cannot be used in an expression"),
        (QUEUE, "lam = 0.5", "lam = -1", "model.interarrival: Exponential: rate must be positive"),
        (QUEUE, '"mu"', '"1 / (mu - 1)"', "model.service: .*rate = inf"),
        (QUEUE, '"mu"', '"nu"', "model.service.rate: unknown name 'nu'. Did you mean 'mu'"),
        (QUEUE, '"queue"', '"queu"', "model: .* Did you mean 'queue'"),
        (QUEUE, '"queue"', "[]", "model: unknown kind"),
        (QUEUE, SERVICE, "", "model.service: this is required"),
        (QUEUE, SERVICE, "service = 2", "model.service: .*deterministic"),
        (QUEUE, SERVICE, 'service = { dist = "gama" }', "Did you mean 'gamma'"),
        (QUEUE, SERVICE, 'service = { dist = "gamma", shape = 2 }', "model.service: gamma needs scale"),
        (QUEUE, SERVICE, 'service = { dist = "exponential", mean = 2 }', "key of exponential 'mean'.* rate"),
        (QUEUE, SERVICE, 'service = { dist = "erlang", phases = "mu", rate = 1 }', "phases must be a whole number"),
        (QUEUE, SERVICE, SERVICE + "\nserver = 2", "model: .* Did you mean 'servers'"),
        (QUEUE, SERVICE, SERVICE + '\ncapacity = "mu"', "model.capacity: .* no expression"),
        (QUEUE, SERVICE, SERVICE + "\ncapacity = 1.5", "model.capacity: expected a whole number"),
        (QUEUE, SERVICE, SERVICE + "\nservers = 1.5", "model: servers must be a whole number .* not 1.5"),
        (QUEUE, SERVICE, SERVICE + "\nservers = { counts = [1, 2] }", "model.servers.*every"),
        (QUEUE, SERVICE, SERVICE + "\nservers = 0", "model: servers must be"),
        (QUEUE, SERVICE, SERVICE + "\narrivals = { rates = [1], every = 1 }", "interarrival and arrivals together"),
        (QUEUE, "steps = 10", "", "horizon: give exactly one of"),
        (QUEUE, "steps = 10", "steps = 10\ntime = 1", "steps and time together"),
        (QUEUE, "steps = 10", "steady_state = true\nwarmup = 5", "warmup does not go with steady_state"),
        (QUEUE, "steps = 10", "steps = 10\nwarmup = 0.5", "horizon: Steps: warmup"),
        (QUEUE, WAIT, "", "measures: "),
        (QUEUE, WAIT, 'x = { mean = "wait", at_most = 1 }', "measures.x: at_most does not go with mean"),
        (QUEUE, WAIT, 'x = { probability = "wait" }', "measures.x: .* at_most or at_least"),
        (QUEUE, WAIT, 'x = { quantile = "wait", level = 95 }', "measures.x: .* between 0 and 1"),
        (QUEUE, WAIT, WAIT + "\n[run]\nsamples = 9\nrel_error = 0.1", "run: .* not both"),
        (QUEUE, WAIT, WAIT + '\n[run]\noutput = "x"', "give --output on the command line"),
        (QUEUE, WAIT, WAIT + "\n[what_if]\npredict = [1]", "what_if.predict: expected a table"),
        (QUEUE, WAIT, WAIT + "\n[optimize]\nvariables.mu.lo = 1", "optimize.variables.mu: .* Did you mean 'low'"),
        (QUEUE, "lam = 0.5", "lam = 0,5", "line 3.* Decimals take a point"),
        (QUEUE, "lam = 0.5", "lam =\xa00.5", "no-break"),
        (QUEUE, '"queue"', "“queue”", "straight quotes"),
        (QUEUE, '"mu"', "mu", "need quotes"),
        (QUEUE, QUEUE, "", "is empty"),
        (RECURSION, "a = 2.0", "a = 2.0\nx = 1", "model.initial.x: 'x' is ambiguous"),
        (RECURSION, "draws.first", "draws.y", "model.draws.y: 'y' is ambiguous"),
        (RECURSION, '"a * x"', '"second"', "model.draws.first: 'second' is not drawn yet"),
        (RECURSION, '"a * x"', '"log(-a)"', "model.draws.first: Deterministic"),
        (RECURSION, "second.above", "first.above", "model.update.y: unknown name 'first.above'"),
        (RECURSION, '{ x = "second"', '{ z = "second"', "model.update: unknown state variable 'z'"),
        (PORTFOLIO, "", "", "model.returns: cannot read .*prices.csv"),
        (PORTFOLIO, "data/", "C:\\Users\\", "single quotes"),
    ],
    ids=lambda value: "" if len(value) > 100 else value[:24],
)
@pytest.mark.filterwarnings("error")
def test_refusals_name_the_file_and_the_field(load, text, old, new, said):
    with pytest.raises(js.InputError, match=f"model.toml.*{said}"):
        load(text, old, new)


@pytest.mark.parametrize(
    ("measure", "said"), [("wait", "ambiguous"), ("sojourn * lamb", "measures.wait.mean: .* Did you mean 'lam'")]
)
def test_a_measure_with_an_ambiguous_or_unknown_name_is_refused(load, measure, said):
    text = QUEUE.replace("mu = 1", "mu = 1\nwait = 3").replace('mean = "wait"', f'mean = "{measure}"')
    with pytest.raises(js.InputError, match=said):
        values(*load(text))


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n"), ("utf-8", "\r")]
)
def test_files_from_other_editors(tmp_path, encoding, ending):
    (tmp_path / "x.TOML").write_bytes(("# Débit" + QUEUE).replace("\n", ending).encode(encoding))
    assert js.load(tmp_path / "x.TOML")[1] == {"lam": 0.5, "mu": 1}


def test_a_portfolio_from_a_file_beside_the_config(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/prices.csv").write_text(
        "date,A,B,C\n2024-01-01,100,10,1\n2024-01-02,110,9,1\n2024-01-03,121,9,1\n"
    )
    study, params = load(PORTFOLIO, "[horizon]", 'assets = ["A", "B"]\nperiods = 3\n[horizon]')
    assert params["w"].tolist() == [0.5, 0.5] and study.labels == {"w": ("A", "B")} and study.warnings
    assert study.model(params).periods == 3
    np.testing.assert_allclose(study.model(params).returns.values, [[0.1, -0.1], [0.1, 0]], atol=1e-12)


def test_a_portfolio_of_a_distribution(load):
    text = shipped()["portfolio"].read_text(encoding="utf-8")
    assert load(text)[1]["w"].tolist() == [0.25] * 4
    with pytest.raises(js.InputError, match="4 weights, one for each asset, not 2"):
        load("parameters.w = [0.5, 0.5]\n" + text)
    with pytest.raises(js.InputError, match="Choose from: weights"):  # not silently replaced by equal weights
        load("parameters.weights = [1, 0, 0, 0]\n" + text)


def test_the_other_tables_hold_only_what_the_file_gives():
    config = read_config(shipped()["service_level"])
    assert config.optimize == tomllib.loads(shipped()["service_level"].read_text(encoding="utf-8"))["optimize"]
    assert config.run == config.what_if == {}


@pytest.mark.parametrize("block", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL), ids=lambda block: block[2:30])
def test_the_manual_runs(load, tmp_path, block):
    (tmp_path / "prices.csv").write_text("date,A,B\n2024-01-01,100,10\n2024-01-02,110,9\n2024-01-03,105,9.5\n")
    assert np.isfinite(list(values(*load(block), order=0).values())).all()


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


EXAMPLES = [tomllib.loads(path.read_text(encoding="utf-8")) for path in shipped().values()]
ODD = [None, True, -1, 0, 1e308, 10**400, np.nan, np.inf, "", "lam", "1/0", [], [1, 2], [[1]], ["x", 1], {}, {"a": 1}]


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(EXAMPLES), st.integers(0, 999), st.sampled_from(ODD))
def test_any_one_change_loads_or_is_refused(example, place, value):
    raw = copy.deepcopy(example)
    places = list(_places(raw))
    table, key = places[place % len(places)]
    if value is None:
        del table[key]
    else:
        table[key] = value
    with contextlib.suppress(js.InputError):
        config = config_from(raw, Path())
        config.study.model(config.params)


@pytest.mark.slow
def test_a_division_of_noise_leaves_its_boundary_solvable(tmp_path):
    (config := tmp_path / "walk.toml").write_text(
        """
        parameters = { level = 1.0 }
        horizon = { steps = 4 }
        measures = { survived = { final = "alive" } }
        [model]
        kind = "recursion"
        initial = { x = 0, alive = 1 }
        draws.z = { dist = "normal", mean = 0, sd = 1 }
        update = { x = "x + z / 3", alive = "alive and x + z / 3 < level" }
        """
    )
    assert {row.method for row in js.estimate(*js.load(config), method="spa", samples=2000).rows} == {"spa"}
