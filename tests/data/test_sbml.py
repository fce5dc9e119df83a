"""SBML files: what they mean, what is refused, and the config and the command that read them."""

import csv
import io
import json
import math
import pickle
import sys
from pathlib import Path

import jax
import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sbml_files import document, event, function, initially, parameter, reaction, rule, species, tag
from sbml_files import math as mathml
from support import assert_close, assert_measure

import jaxsens as js
from jaxsens.cli import main
from jaxsens.cli.sbml import ranked
from jaxsens.data.sbml.mathml import Translator
from jaxsens.data.sbml.maths import evaluate, named
from jaxsens.records import Row

DECAY = (species("X", 10), parameter("k", 0.5), reaction("Decay", {"X": 1}, {}, "k * X"))
STILL = (species("X"), reaction("Never", {}, {"X": 1}, "0"))
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSENS_NO_CACHE", "1")


def write(text):
    Path("model.xml").write_text(text, encoding="utf-8")
    return "model.xml"


def read(*elements, **options):
    return js.read_sbml(write(document(*elements, **options)))


def rates(model, params, time=0.0, **state):
    chain = model(params)
    return [float(rate) for rate in chain.rates({**chain.initial, **state}, time)]


def finals(model, params, time, *names, **options):
    study = js.Study(model, js.Time(time), {name: js.Final(name) for name in names})
    return js.estimate(study, params, **{"samples": 64, "order": 0} | options)


def amounts(model, params, time, *names):
    return [row.estimate for row in finals(model, params, time, *names).rows]


# What a file means.


def test_a_plain_file_is_a_plain_chain_and_survives_pickling():
    model, params = read(*DECAY)
    assert params == {"cell": 1.0, "k": 0.5} and b"libsbml" not in pickle.dumps(model)
    copy = pickle.loads(pickle.dumps(model))
    assert type(copy(params)) is js.CTMC
    exact = js.exact.chain(js.Study(copy, js.Time(2.0), {"X": js.Final("X")}), params)
    assert_measure(exact["X"], 10 / math.e, k=-20 / math.e)


def test_concentrations_rules_functions_and_boundary_species_against_exact_values():
    model, params = read(
        function("first_order", "lambda(c, x, c * x)"),
        species("X", None, initialConcentration=0.1, hasOnlySubstanceUnits=False),
        species("Food", 7.5, boundaryCondition=True),
        species("Twice", None, hasOnlySubstanceUnits=False),
        parameter("k", 0.2),
        rule("Twice", "2 * X"),
        reaction("In", {"Food": 1}, {"X": 1}, "k * Food"),
        reaction("Out", {"X": 1}, {}, "cell * first_order(k, X)", {"k": 0.5}),
        size=30,
    )
    assert params == {"cell": 30.0, "k": 0.2, "Out_k": 0.5}
    result = finals(model, params, 2.0, "X", "Twice", "Food", order=1, wrt=["k", "Out_k"], samples=100_000)
    assert_measure(result["X"], 3.0, k=15 * (1 - 1 / math.e), Out_k=-6 * (1 - 1 / math.e))
    assert_measure(result["Twice"], 6.0, k=30 * (1 - 1 / math.e))
    assert result["Food"].value.estimate == 7.5


def test_a_rate_that_reads_the_time_through_a_rule_and_a_species_called_time():
    model, params = read(
        species("time", 4, boundaryCondition=True),
        species("X"),
        parameter("a", 0.5),
        parameter("ramp", None, constant=False),
        rule("ramp", f"<apply><times/><ci>a</ci><ci>time</ci>{TIME}</apply>"),
        reaction("In", {}, {"X": 1}, "ramp"),
    )
    result = finals(model, params, 3.0, "X", "time_", order=1, wrt="a", samples=40_000)
    assert_measure(result["X"], 9.0, a=18.0)
    assert result["time_"].value.estimate == 4


def test_a_size_that_cancels_has_no_effect_at_all():
    molar = species("X", 10, hasOnlySubstanceUnits=False)
    model, params = read(molar, DECAY[1], reaction("R", {"X": 1}, {}, "cell * (k * X)"), size=3)
    assert rates(model, params) == [5] and not model.uses("cell")
    assert rates(*read(molar, DECAY[1], reaction("R", {"X": 2}, {}, "k * X * X * cell"), size=4)) == [12.5]


def test_names_never_collide():
    model, params = read(
        species("X", 1),
        *(parameter(name, value) for name, value in {"R_k": 1, "time": 2, "pi": 3, "or": 4}.items()),
        reaction("R", {}, {"X": 1}, "<apply><times/><ci>k</ci><ci>time</ci><ci>pi</ci><ci>or</ci></apply>", {"k": 5}),
        reaction("S", {}, {"X": 1}, "R + R_k + X", {"X": 1000}),
    )
    assert params == {"cell": 1, "R_k": 1, "time_": 2, "pi": 3, "or_": 4, "R_k_": 5, "S_X": 1000}
    assert rates(model, params) == [120, 1121]


def test_initial_assignments_follow_the_parameters_and_read_the_start():
    model, params = read(
        *DECAY,
        species("Y", None, hasOnlySubstanceUnits=False),
        parameter("n", 4),
        initially("X", "2 * n + time"),
        initially("Y", "X"),
        initially("k", "1 / X"),
        size=3,
    )
    assert params == {"cell": 3, "n": 4}
    assert model(params | {"n": 5}).initial == {"X": 10, "Y": 30}
    assert rates(model, params, X=2.0) == [0.25]
    with pytest.raises(js.InputError, match=r"'X': the initial amount is 8\.5"):
        model(params | {"n": 4.25})


LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
  <listOfCompartments><compartment name="cell" volume="2"/></listOfCompartments>
  <listOfSpecies><species name="X" compartment="cell" initialAmount="6"/></listOfSpecies>
  <listOfParameters><parameter name="time" value="3"/><parameter name="q" value="0"/></listOfParameters>
  <listOfRules><parameterRule name="q" formula="sqr(X) + log(exp(2)) + log10(100) + sqrt(4)"/></listOfRules>
  <listOfReactions><reaction name="R">
    <listOfReactants><speciesReference species="X" stoichiometry="4" denominator="2"/></listOfReactants>
    <kineticLaw formula="k * q * time">
      <listOfParameters><parameter name="k" value="10"/></listOfParameters>
    </kineticLaw>
  </reaction></listOfReactions></model></sbml>"""


def test_level_1():
    model, params = js.read_sbml(write(LEVEL_1))
    assert rates(model, params) == pytest.approx([450]) and model(params).transitions["R"].change == {"X": -2}


@pytest.mark.parametrize("law", ["k * X", "k * X * (X - 1) / 2", "k * X * exp(-k)", "X / (1 + X^-2)"])
def test_a_law_that_runs_one_way_needs_no_flag_in_level_2(law):
    assert rates(*read(*DECAY[:2], reaction("R", {"X": 2}, {}, law, level=2), level=2))[0] > 0


def test_a_species_whose_rule_reads_the_time_drives_rates_but_cannot_be_measured():
    model, params = read(*DECAY[:2], species("S", None), rule("S", "time"), reaction("R", {}, {"X": 1}, "S"))
    assert rates(model, params, time=2.5) == [2.5]
    with pytest.raises(js.InputError, match="'S' cannot be measured"):
        finals(model, params, 1.0, "S")
    with pytest.raises(js.InputError, match="'S'"):
        js.estimate(js.Study(model, js.Time(1.0), {"S": js.Final(lambda out, p: out["S"])}), params)


# Events.


def test_an_event_changes_a_parameter_and_the_new_value_has_a_derivative():
    model, params = read(
        species("X"),
        parameter("k", 1, constant=False),
        parameter("later", 3),
        reaction("In", {}, {"X": 1}, "k"),
        event("Switch", "time >= 2", {"k": "later"}, initial=False),
    )
    assert_measure(finals(model, params, 3.0, "X", order=1, wrt="later", samples=40_000)["X"], 5.0, later=1.0)


@pytest.mark.slow
def test_a_trigger_that_holds_at_the_start_fires_only_if_its_initial_value_is_false():
    model, params = read(
        *STILL,
        *(species(name) for name in "ABC"),
        event("Follows", "A > 0", {"C": "A + 1"}),
        event("Fires", "time >= 0", {"A": "5"}, initial=False),
        event("Waits", "time >= 0", {"B": "5"}),
    )
    assert amounts(model, params, 1.0, "A", "B", "C") == [5, 0, 6]


@pytest.mark.slow
def test_events_that_fire_together():
    model, params = read(
        *STILL,
        *(species(name, index) for index, name in enumerate("ABCDE", 1)),
        event("Swap_1", "time >= 1", {"A": "B"}),
        event("Swap_2", "time >= 1", {"B": "A"}),
        event("Late_values", "time >= 1", {"C": "A"}, at_trigger=False),
        event("Called_off", "time >= 1 && A == 1", {"D": "0"}, persistent=False),
        event("Persists", "time >= 1 && A == 1", {"E": "0"}),
    )
    assert amounts(model, params, 2.0, *"ABCDE") == [2, 1, 2, 4, 0]


def test_an_event_that_leaves_a_fraction_of_a_molecule_stops_the_run():
    model, params = read(*DECAY, event("Divide", "time >= 1", {"X": "X / 2"}))
    with pytest.raises(js.SimulationError, match="'X' to a fraction"):
        finals(model, params, 2.0, "X")


# Refusals.


def with_law(law, *others, **options):
    return document(*DECAY[:2], *others, reaction("R", {"X": 1}, {}, law, **options), level=options.get("level", 3))


def with_event(**options):
    return document(*DECAY, event("E", "time > 1", {"X": "1"}, **options))


FREE = parameter("p", 1, constant=False)
PLAIN = document(*DECAY)
PACKAGE = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true" level='
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
DOUBLING = [function("f0", "lambda(x, x + x)")]
DOUBLING += [function(f"f{n + 1}", f"lambda(x, f{n}(f{n}(x)))") for n in range(20)]
REFUSED = [
    (r"rateRule 'p' \(line \d+\): a rate rule", document(*DECAY, FREE, tag("rateRule", mathml("1"), variable="p"))),
    ("an algebraic rule", document(*DECAY, FREE, tag("algebraicRule", mathml("p - X")))),
    ("a constraint", document(*DECAY, tag("constraint", mathml("X > 0")))),
    ("event 'E'.*a delay", with_event(more=tag("delay", mathml("1")))),
    ("event 'E'.*a priority", with_event(more=tag("priority", mathml("X")))),
    ("no trigger", document(*STILL[:1], reaction("R", {}, {}, "1", level=3.2), tag(
        "event", id="E", useValuesFromTriggerTime=True), level=3.2)),
    ("reaction 'R'.*the delay symbol", with_law("delay(X, 1)")),
    ("the rateOf symbol", with_law("rateOf(X)", level=3.2)),
    ("a fast reaction", with_law("X", fast=True)),
    ("no kinetic law", with_law(None)),
    ("reaction 'R'.*reversible.*no 'X' left", with_law("net(X)", function("net", "lambda(x, 20 - x)"), level=2)),
    ("a conversion factor", document(*DECAY, conversionFactor="k")),
    ("species 'Y'.*a conversion factor", document(*DECAY, species("Y", conversionFactor="k"))),
    ("variable stoichiometry", document(*DECAY, initially("n", "2")).replace(' species="X"', ' id="n" species="X"')),
    ("variable stoichiometry", with_law("X", level=2).replace(
        ' stoichiometry="1">', ">" + tag("stoichiometryMath", mathml("k")))),
    ("stoichiometry of 'X' is 1.5", PLAIN.replace('stoichiometry="1"', 'stoichiometry="1.5"')),
    ("varying size", document(*DECAY, rule("cell", "X"))),
    ("the package 'qual'", PLAIN.replace("level=", PACKAGE)),
    ("parameter 'k'.*value is missing", PLAIN.replace('value="0.5"', "")),
    ("parameter 'k'.*not finite", PLAIN.replace('value="0.5"', 'value="INF"')),
    ("species 'X'.*value is missing", PLAIN.replace('initialAmount="10"', "")),
    ("initial amount is 1e-06.*--scale", PLAIN.replace('initialAmount="10"', 'initialConcentration="1e-6"')),
    ("initial amount is -1", PLAIN.replace('initialAmount="10"', 'initialAmount="-1"')),
    ("event 'E' sets is 0.5", document(*DECAY, event("E", "time > 1", {"X": "k"}))),
    ("must be a boundary species", document(*DECAY, rule("X", "1"))),
    ("which is constant", document(*DECAY, rule("k", "1"))),
    ("it repeats", document(*DECAY, parameter("X", 1))),
    ("in terms of itself", document(*DECAY, FREE, rule("p", "p + 1"))),
    ("unknown id 'kk'. Did you mean 'k'", with_law("kk * X")),
    ("unknown function 'f'", with_law("f(X)")),
    ("takes 1 argument", with_law("f0(X, X)", DOUBLING[0])),
    ("not one of its arguments", with_law("f(X)", function("f", "lambda(x, k * x)"))),
    ("by an annotation", with_law("f(X)", tag("functionDefinition", RANDOM + mathml("lambda(x, x)"), id="f"))),
    (r"line \d+.*gcd", with_law("<apply><gcd/><cn>4</cn><cn>6</cn></apply>")),
    ("'divide' with 1 argument", with_law("<apply><divide/><cn>4</cn></apply>")),
    ("'1,5' is not a number", with_law("<cn>1,5</cn>")),
    ("'1.5' is not a number", with_law('<cn type="integer">1.5</cn>')),
    (r"line \d+: not valid SBML", with_law('<cn type="integer">12345678901234567890</cn>')),
    (r"line \d+: not valid SBML", PLAIN.replace('"0.5"', '"0,5"')),
    (r"line \d+: not valid SBML", PLAIN.replace("</model>", "<listOfOthers/></model>")),
    ("setting each other off", document(*DECAY, event("A", "X > 5", {"X": "0"}, initial=False), event(
        "B", "X < 5", {"X": "9"}))),
    ("1 to 10,000 reactions", document(species("X"))),
    ("at most 100 deep", with_law("f(X)", function("f", "lambda(x, f(x))"))),
    ("10,000 terms", with_law("f20(X)", *DOUBLING)),
    ("mathematical constant", LEVEL_1.replace("time", "Pi")),
    ("at most 200 deep", with_law("<apply><abs/>" * 300 + "<ci>X</ci>" + "</apply>" * 300)),
    ("at most 5,000 elements", with_law("<apply><plus/>" + "<ci>X</ci>" * 6000 + "</apply>")),
    ("larger than 50 MB", PLAIN + " " * 5 * 10**7),
    ("line 1: a DOCTYPE", '<!DOCTYPE sbml [<!ENTITY a "b">]>' + PLAIN),
    ("line 3: not well-formed XML", "<sbml>\n<model>\n</sbml>"),
    ("not well-formed XML", ""),
    ("not SBML", "<html/>"),
]  # fmt: skip


@pytest.mark.parametrize(("words", "text"), REFUSED, ids=[words for words, _ in REFUSED])
def test_refused(words, text):
    with pytest.raises(js.InputError, match=f"^model.xml.*{words}"):
        js.read_sbml(write(text))


def test_without_libsbml_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(js.InputError, match=r"pip install 'jaxsens\[sbml\]'"):
        js.read_sbml("model.xml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\r\n' + document(*DECAY, name="µ")
    Path("model.xml").write_bytes(text.encode(encoding))
    assert rates(*js.read_sbml("model.xml")) == [5]


# Maths. Each formula comes with its value by Python's own arithmetic.

VALUES = {"x": 0.75, "y": 3.0}
ONE = {f"{name}({{}})": getattr(math, name) for name in ("sin", "cos", "tanh", "atan", "asinh")}
ONE |= {"-{}": lambda a: -a, "abs({})": abs, "sech(sin({}))": lambda a: 1 / math.cosh(math.sin(a))}
ONE |= {"ln(1 + abs({}))": lambda a: math.log(1 + abs(a)), "log(2, 2 + sin({}))": lambda a: math.log2(2 + math.sin(a))}
ONE |= {"root(3, 2 + cos({}))": lambda a: math.cbrt(2 + math.cos(a)), "sin({})^3": lambda a: math.sin(a) ** 3}
TWO = {"{} + {}": lambda a, b: a + b, "{} - {}": lambda a, b: a - b, "{} * {}": lambda a, b: a * b}
TWO |= {"{} / (1 + abs({}))": lambda a, b: a / (1 + abs(b)), "min({}, {}, 1)": lambda a, b: min(a, b, 1)}
TWO |= {"(2 + sin({}))^cos({})": lambda a, b: (2 + math.sin(a)) ** math.cos(b), "max({}, {})": max}
TWO |= {"piecewise({}, x > y, {}, x < y, 7)": lambda a, b: b, "piecewise({}, x < 1 < y, {})": lambda a, b: a}


def combined(forms, *parts):
    def build(form, *own):
        return form.format(*(f"({text})" for text, _ in own)), forms[form](*(value for _, value in own))

    return st.builds(build, st.sampled_from(list(forms)), *parts)


LEAVES = st.sampled_from([*VALUES.items(), ("pi", math.pi), ("2", 2), ("25e-2", 0.25), ("true", 1)])
FORMULAS = st.recursive(LEAVES, lambda own: combined(ONE, own) | combined(TWO, own, own), max_leaves=10)


def translated(formula):
    return Translator({}).term(libsbml.readMathMLFromString(mathml(formula).strip()), named)


def assert_value(formula, expected):
    term = translated(formula)
    assert evaluate(term, VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)
    with jax.enable_x64():
        found = float(evaluate(term, {name: jax.numpy.asarray(x) for name, x in VALUES.items()}))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(FORMULAS)
def test_a_formula_has_the_value_that_python_gives(case):
    assert_value(*case)


@pytest.mark.parametrize(
    ("formula", "expected"),
    {
        "factorial(y + 2) + floor(-x) + ceil(x)": 120,
        "factorial(x)": math.nan,
        "rem(-7, y) + 10 * quotient(-7, y)": -21,
        "log(1000 * y) - log10(y) + sqrt(y + 1)": 5,
        "arccot(y) + sec(x)": math.atan(1 / 3) + 1 / math.cos(0.75),
        "(x < y) + (x != y) + xor(x < y, true, y == 3) + implies(x > y, false) + !(x >= y || false)": 5,
        "piecewise(1, x > y)": math.nan,
        '<apply><plus/><cn type="rational">1<sep/>4</cn><apply><times/></apply><exponentiale/></apply>': 1.25 + math.e,
        "<apply><root/><cn>9</cn></apply>": 3,
        "<apply><log/><cn>100</cn></apply>": 2,
        "<apply><plus/>" + "<ci>y</ci>" * 300 + "</apply>": 900,
    }.items(),
    ids=lambda own: str(own)[:30],
)
def test_particular_formulas(formula, expected):
    assert_value(formula, expected)


@pytest.mark.slow
def test_a_piece_that_is_not_taken_does_not_spoil_the_gradient():
    term = translated("piecewise(k / x, x > 0, k)")
    assert jax.grad(lambda k, x: evaluate(term, {"k": k, "x": x}))(2.0, jax.numpy.zeros(())) == 1


# Configs.


def load(parameters, measure='final = "X"'):
    Path("study").mkdir()
    Path("study/model.xml").write_text(document(*DECAY, species("S", None), rule("S", "time")))
    lines = ['model = { kind = "sbml", file = "model.xml" }', "horizon = { time = 2 }"]
    lines += [f"parameters = {{ {parameters} }}", f"measures = {{ m = {{ {measure} }} }}"]
    Path("study/config.toml").write_text("\n".join(lines))
    return js.load("study/config.toml")


def test_a_config_overrides_constants_and_adds_parameters_for_its_measures():
    study, params = load("k = 1, price = 3", 'final = "price * k * X"')
    assert params == {"cell": 1, "k": 1, "price": 3}
    assert_close(js.estimate(study, params, order=0, samples=20_000)["m"].value, 30 / math.e**2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["kk = 1"], "parameters.kk: no measure reads it.*Did you mean 'k'"),
        (["X = 1"], "parameters.X: .*not one of its constants"),
        (["k = [1, 2]"], "'k' needs one number"),
        (["", 'final = "2 * S"'], "measures.m.final: species 'S' cannot be measured"),
    ],
)
def test_a_config_is_refused(arguments, words):
    with pytest.raises(js.InputError, match=words):
        load(*arguments)


# The command.

RANKED = document(
    *(species(name) for name in ("X", "Absent")),
    species("Fixed", 2, boundaryCondition=True),
    *(parameter(name, value) for name, value in {"a": 4, "k": 1.5, "zero": 0, "start": 3, "when": 1}.items()),
    initially("X", "start"),
    reaction("In", {}, {"X": 1}, "a + zero"),
    reaction("Out", {"X": 1}, {}, "k * X"),
    event("Wash", "time >= when", {"X": "10"}),
)


def command(capsys, *words):
    status = main(["estimate", write(RANKED), *words])
    shown = capsys.readouterr()
    assert status == 0, shown.err
    return shown.out


@pytest.mark.slow
def test_the_command_ranks_the_parameters_and_says_which_it_leaves_out(capsys):
    words = ["--time", "2", "--samples", "100000", "--set", "k=1"]
    command(capsys, *words, "--output", "result.json", "--plot", "result.png")
    result, mean = js.load_result("result.json"), 4 + 6 / math.e
    assert list(result) == ["X", "log X", "Absent", "Fixed"]
    ranking = [row for row in result.rows if row.measure == "log X"]
    assert [(row.wrt, row.extra["rank"]) for row in ranking] == [("log k", 1), ("log a", 2), ("log when", 3)]
    assert [(row.extra["best_rank"], row.extra["worst_rank"]) for row in ranking] == [(1, 1), (2, 2), (3, 3)]
    assert_close(ranking[0], (-4 - 2 / math.e) / mean)
    assert_close(ranking[1], 4 * (1 - 1 / math.e) / mean)
    assert_close(ranking[2], 6 / math.e / mean)
    notes = " ".join(result.notes)
    for part in ("start is left out: it sets the initial", "auto took fd for d X / d when", "cell is left out"):
        assert part in notes
    assert all(part in notes for part in ("zero is not ranked", "Absent has no ranking", "Fixed has no ranking"))


def test_a_ranking_says_what_the_samples_cannot_tell_apart():
    def ranking(slopes, stderrs, samples=1, is_default=False):
        names, estimates = [None, *"abcd"], [1.0, *slopes]
        errors = np.kron(np.diag([0.001, *stderrs]), np.resize([0.1, -0.1], 100))
        rows = [Row("X", name, "lr", x, 0.001, x, x) for name, x in zip(names, estimates, strict=True)]
        result = js.Result(
            rows=tuple(rows), samples=samples, steps=1, seconds=2, errors=errors, parameters=dict.fromkeys("abcd", 1.0)
        )
        result = ranked(result, js.Study(network, js.Time(1.0), {"X": js.Final("X")}), [], is_default)
        ranks = [(row.wrt[-1], row.extra["best_rank"], row.extra["worst_rank"]) for row in result.rows if row.extra]
        return ranks, " ".join(result.notes), " ".join(result.warnings)

    network = js.read_sbml(Path(__file__).parents[2] / "notebooks" / "9_gene.xml")[0]
    ranks, notes, warnings = ranking([1.0, -1.02, 0.5, 0.1], [0.02, 0.02, 0.02, 0.02])
    assert ranks == [("b", 1, 2), ("a", 1, 2), ("c", 3, 3), ("d", 4, 4)]
    assert "which of log b, log a ranks first" in notes and not warnings
    ranks, _, warnings = ranking([1.0, -1.02, 0.5, 0.1], [0.02] * 4, samples=16, is_default=True)
    assert not ranks and "No parameter is ranked: 16 samples" in warnings and "(--samples 1000)" in warnings
    ranks, _, warnings = ranking([1.0, -3.0, 0.5, 0.1], [0.02, 2.0, 0.02, 0.02], samples=500, is_default=True)
    assert not ranks and "about 200,000 (--samples 200000), which would take up to about 13 minutes" in warnings
    assert ranking([1.0, -1.02, 0.5, 0.1], [0.02] * 4, samples=500, is_default=True)[0]
    ranks, _, warnings = ranking([1.0, -3.0, 0.5, 0.1], [0.02, 2.0, 0.02, 0.02])
    assert (
        ranks[:2] == [("b", 1, 4), ("a", 1, 2)] and "d log X / d log b ranks first, but that may be noise" in warnings
    )


@pytest.mark.slow
def test_the_commands_intervals_are_those_of_a_derived_logarithm(capsys):
    words = ["--time", "2", "--samples", "20000", "--wrt", "k", "--measure", "X", "--method", "lr"]
    *_, row = csv.DictReader(io.StringIO(command(capsys, *words, "--format", "csv")))
    model, params = js.read_sbml("model.xml")
    measures = {"X": js.Final("X"), "log": js.Derived(lambda m, p: jax.numpy.log(m["X"]))}
    result = js.estimate(js.Study(model, js.Time(2.0), measures), params, wrt="k", method="lr", samples=20_000)
    slope = result["log"].derivative("k")
    assert (row["measure"], row["wrt"], row["rank"]) == ("log X", "log k", "1")
    for key in ("estimate", "low", "high"):
        assert float(row[key]) == pytest.approx(1.5 * getattr(slope, key), abs=0.02 * slope.stderr)


def test_the_command_gives_values_alone(capsys):
    rows = json.loads(command(capsys, "--time", "1.5", "--order", "0", "--samples", "100", "--format", "json"))["rows"]
    assert [(row["measure"], row["wrt"]) for row in rows] == [("X", None), ("Absent", None), ("Fixed", None)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("estimate model.xml", "needs a time"),
        ("compare model.SBML", "needs a time"),
        ("estimate mg1 --time 5", "--time is for an SBML file"),
        ("estimate mg1 --scale 5", "--scale is for an SBML file"),
        ("estimate model.xml --time 1 --scale 0", "scale must be a finite number above zero"),
        ("estimate model.xml --time 1 --max-steps 0", "--max-steps: "),
        ("estimate model.xml --time 0", "above zero"),
        ("estimate missing.xml --time 1", "cannot read missing.xml"),
        ("estimate model.xml --time 1 --measure Y", "unknown measure 'Y'"),
        ("estimate model.xml --time 2 --set start=2.5", "whole number"),
    ],
)
def test_the_command_refuses(words, message, capsys):
    write(RANKED)
    assert main(words.split()) == 2 and message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_whole_quotients_and_logarithms_are_exact(compiler):
    law = "floor(N / 49) + floor(N / d) + floor(log10(N + 902))"
    model, params = read(
        species("N", 98),
        species("X"),
        parameter("d", 49),
        reaction("Make", {"N": 1}, {"N": 1, "X": 1}, law),
        reaction("Lose", {"N": 1}, {}, "1e-30"),
    )
    study = js.Study(model, js.Time(1.0), {"X": js.Final("X")})
    assert_close(js.estimate(study, params, order=0, samples=5000, compiler=compiler)["X"].value, 7.0)


def test_a_logarithm_keeps_its_slope_at_a_power_of_ten():
    model, params = read(species("X"), parameter("k", 1000), reaction("Make", {}, {"X": 1}, "log10(k)"))
    result = js.estimate(js.Study(model, js.Time(1.0), {"X": js.Final("X")}), params, wrt="k", samples=20_000)
    assert_measure(result["X"], 3.0, k=1 / (1000 * math.log(10)))
