"""SBML as other programs write it: attributes left out, amounts in moles, and reversible reactions."""

import json
import math
import re
from pathlib import Path

import pytest
from sbml_files import document, event, function, initially, listed, parameter, reaction, rule, species, tag
from sbml_files import math as mathml
from support import assert_close, assert_measure, warned

import jaxsens as js
from jaxsens.cli import main

DECAY = (species("X", 10), parameter("k", 0.5), reaction("Decay", {"X": 1}, {}, "k * X"))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSENS_NO_CACHE", "1")


def read(text, **options):
    Path("model.xml").write_text(text, encoding="utf-8")
    return js.read_sbml("model.xml", **options)


def rates(model, params, **state):
    chain = model(params)
    return [float(rate) for rate in chain.rates({**chain.initial, **state}, 0.0)]


def noted(holder, words):
    return any(words in text for text in holder.notes)


def moments(name):
    return {"mean": js.Final(name), "variance": js.Variance(name, when="final")}


# What is left out.


def test_a_complete_file_has_no_remarks():
    model, _ = read(document(*DECAY, substanceUnits="item"))
    assert model.notes == model.warnings == ()


def test_attributes_left_out_take_their_defaults_and_lines_keep_their_numbers():
    whole = document(*DECAY, parameter("p", 1, False), event("E", "time > 1", {"p": "2"}), name="µ → ∅")
    names = "constant|boundaryCondition|hasOnlySubstanceUnits|fast|reversible|stoichiometry|persistent|initialValue"
    bare = re.sub(rf' ({names}|useValuesFromTriggerTime)="\w+"', "", whole)
    (model, params), (stated, _) = read(bare), read(whole)
    assert rates(model, params) == [5] and model.events == stated.events and not model.warnings
    assert noted(model, 'parameter constant="true" (1), parameter constant="false" (1), reaction reversible="true"')
    line = bare[: bare.index("<reaction ")].count("\n") + 1
    with pytest.raises(js.InputError, match=rf"reaction 'Decay' \(line {line}\)"):
        read(bare.replace("<ci> k </ci>", "<ci> kk </ci>"))


def test_a_misspelt_attribute_is_not_taken_for_one_left_out():
    with pytest.raises(js.InputError, match="not valid SBML"):
        read(document(*DECAY).replace("boundaryCondition", "boundarycondition"))


@pytest.mark.parametrize(("size", "rate", "warns"), [(None, 5, False), (1, 5, False), (2, 2.5, True)])
def test_a_species_that_does_not_say_whether_it_is_a_concentration(size, rate, warns):
    model, params = read(document(species("X", 10, hasOnlySubstanceUnits=None), *DECAY[1:], size=size))
    assert rates(model, params) == [rate] and warned(model, "hasOnlySubstanceUnits") == warns


def test_a_missing_size_is_one_with_a_warning():
    model, params = read(document(species("X", 10, hasOnlySubstanceUnits=False), *DECAY[1:], size=None))
    assert rates(model, params) == [5] and warned(model, "no size")


@pytest.mark.parametrize("package", ["render", "layout", "comp", "unheard"])
def test_a_package_with_no_flag_is_ignored_unless_it_adds_meaning(package):
    space = f'xmlns:x="http://www.sbml.org/sbml/level3/version1/{package}/version1" level='
    text = document(*DECAY).replace("level=", space)
    assert noted(read(text)[0], f"ignored: {package}")
    if package in ("comp", "unheard"):
        with pytest.raises(js.InputError, match=f"uses the package '{package}'"):
            read(text.replace("</model>", "<x:listOfSubmodels/></model>"))


def test_a_product_with_no_amount_starts_at_zero():
    model, params = read(document(*DECAY[:2], species("Y", None), reaction("R", {"X": 1}, {"Y": 1}, "k * X")))
    assert model(params).initial == {"X": 10, "Y": 0} and noted(model, "start at zero: Y")
    with pytest.raises(js.InputError, match="'Y'"):  # a catalyst at zero would stop the reaction for good
        read(document(*DECAY[:2], species("Y", None), reaction("R", {"X": 1, "Y": 1}, {"Y": 1}, "k * X * Y")))


def test_events_with_plain_priorities_and_t_for_the_time():
    def ranked(name, priority):
        return event(name, "t > 1", {"X": "1"}, at_trigger=False, more=tag("priority", mathml(priority)))

    model, _ = read(document(*DECAY, ranked("A", "-1"), ranked("B", "2"), ranked("C", "2")))
    assert list(model.events) == ["B", "C", "A"] and model.events["A"].when.names == {"time"}
    assert noted(model, "not at random: B, C") and noted(model, "read as the time")


# Units.

MILLIMOLES = tag("unitDefinition", listed("Units", [tag("unit", kind="mole", scale=-3)]), id="substance")


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (document(*DECAY, substanceUnits="mole"), "mole"),
        (document(*DECAY, extentUnits="mole"), "mole"),
        (document(MILLIMOLES, *DECAY[:2], reaction("R", {"X": 1}, {}, "k * X", level=2), level=2), "0.001 mole"),
    ],
    ids=["substance", "extent", "defined"],
)
def test_whole_moles_are_counts_with_a_warning_that_a_scale_removes(text, unit):
    model, params = read(text)
    assert rates(model, params) == [5] and warned(model, f"substance is {unit},") and warned(model, "--scale")
    assert not read(text, scale=100)[0].warnings


def test_a_scale_says_what_it_rounds():
    text = document(*DECAY, parameter("x", 0.26), initially("X", "x"))
    model, params = read(text, scale=10)
    assert model(params).initial == {"X_molecules": 3} and model(params | {"x": 0.7}).initial == {"X_molecules": 7}
    assert noted(model, "X from 0.26 to 0.3") and warned(model, "X from 0.26 to 0.3")
    assert not read(text, scale=100)[0].warnings
    with pytest.raises(js.InputError, match=r"'X': at this scale it starts with 1.56e\+23"):
        read(text, scale=6e23)


@pytest.mark.parametrize("scale", [0, -1, math.inf, math.nan, "10", True])
def test_a_scale_is_a_positive_number(scale):
    with pytest.raises(js.InputError, match="scale must be"):
        read(document(*DECAY), scale=scale)


@pytest.mark.slow
def test_under_a_scale_concentrations_rules_events_and_boundary_species_keep_the_files_unit():
    text = document(
        species("X", None, initialConcentration=0.15, hasOnlySubstanceUnits=False),
        species("Food", 0.123, boundaryCondition=True),
        species("Twice", None, hasOnlySubstanceUnits=False),
        parameter("k", 10),
        rule("Twice", "2 * X"),
        reaction("In", {"Food": 1}, {"X": 1}, "k * Food"),
        reaction("Out", {"X": 1}, {}, "cell * X"),
        event("Dose", "time >= 1", {"X": "X + 0.51"}),  # 20.4 molecules, rounded to 20
        size=2,
    )
    model, params = read(text, scale=20)
    study = js.Study(model, js.Time(2.0), moments("X") | {name: js.Final(name) for name in ("Twice", "Food")})
    result = js.estimate(study, params, wrt="k", samples=40_000)
    early, late = math.exp(-2), math.exp(-1)
    made, mean = 1.23 * (1 - early), 1.23 * (1 - early) + 0.3 * early + late
    assert_measure(result["mean"], mean, k=made / 10)
    assert_close(result["variance"].value, (made + 0.3 * early * (1 - early) + late * (1 - late)) / 20)
    assert_close(result["Twice"].value, 2 * mean)
    assert result["Food"].value.estimate == pytest.approx(0.123)


@pytest.mark.parametrize("law", ["k * X^2", "piecewise(k * X^2, k > 0, 0)", "k * X^2 * (3 - X)"])
def test_a_pair_is_not_taken_from_a_single_molecule(law):
    model, params = read(document(*DECAY[:2], reaction("R", {"X": 2}, {}, law)))
    assert [rates(model, params, X=x)[0] for x in (1.0, 2.0)] == [0, 2] and noted(model, "wait while fewer")
    assert warned(read(document(*DECAY[:2], reaction("R", {"X": 1}, {}, "k")))[0], "may go below zero: R")


@pytest.mark.slow
def test_remarks_reach_the_result_from_python_a_config_and_the_command(capsys):
    model, params = read(document(*DECAY).replace(' fast="false"', "").replace('"10"', '"0.26"'), scale=10)
    Path("study.toml").write_text(
        'model = { kind = "sbml", file = "model.xml", scale = 10 }\nhorizon = { time = 1 }\nmeasures.X.final = "X"'
    )
    results = [js.estimate(js.Study(model, js.Time(1.0), {"X": js.Final("X")}), params, order=0, samples=500).to_dict()]
    for source in ("study.toml", "model.xml --time 1 --scale 10"):
        assert main(f"estimate {source} --order 0 --samples 500 --format json".split()) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert len(model.notes) == 2 and len(model.warnings) == 1
    for result in results:
        assert set(model.notes) <= set(result["notes"]) and set(model.warnings) <= set(result["warnings"])
        assert result["rows"] == results[0]["rows"]


# Reversible reactions.


def reversible(law, takes=None, gives=None):
    constants = (parameter(name, value) for name, value in {"a": 2, "b": 0.5, "minus": -3}.items())
    net = function("net", "lambda(s, p, f, r, (f * s - r * p) / (1 + s + p))")
    step = reaction(
        "R", {"S": 1} if takes is None else takes, {"P": 1} if gives is None else gives, law, level=3.2, reversible=True
    )
    return read(document(net, species("S", 4), species("P", 5), *constants, step, size=10, level=3.2))


ONE_WAY = {
    "a * S": 8,
    "a * S / (1 + S^-2)": 128 / 17,
    "a * S * (S - 1) * (S - 2) / 6": 8,
    "(S / 2) * a * (S - 1)": 12,
    "a * (S^2 - S)": 24,
    "(1 - b) * S": 2,
    "(a - b) * S": 6,
    "-minus * S": 12,
    "S * (1 + b * sin(time))": 4,
    "S * (2 - exp(-a * time))": 4,
    "S * (1 - P / (5 + P))": 2,
    "max(0, a * S - P)": 3,
    "piecewise(a * S, P > 1, 0)": 8,
}


@pytest.mark.parametrize(("law", "rate"), ONE_WAY.items())
def test_a_law_that_cannot_go_negative_runs_one_way(law, rate):
    model, params = reversible(law)
    assert rates(model, params) == pytest.approx([rate]) and noted(model, "run one way")


SPLIT = {
    "a * S - b * P": (8, 2.5),
    "-(b * P) + a * S": (8, 2.5),
    "a * S + minus * P": (8, 15),
    "a * S + -1 * b * P": (8, 2.5),
    "-cell * (b * P - a * S)": (80, 25),
    "cell * net(S, P, a, b)": (8, 2.5),
    "a * S / (1 + S) - b * P / (5 + P)": (1.6, 0.25),
    "a * S * (1 - P / (S * b))": (8, 20),
    "(a - b) * S - P": (6, 5),
    "a * S * (S - 1) - b * P": (24, 2.5),
    "piecewise(a * S - P, time < 1, 0)": (8, 5),
}


@pytest.mark.parametrize(("law", "both"), SPLIT.items())
def test_forward_less_backward_is_split(law, both):
    model, params = reversible(law)
    assert rates(model, params) == pytest.approx(both) and noted(model, "split in two")
    assert [step.change for step in model.reactions.values()] == [{"S": -1, "P": 1}, {"S": 1, "P": -1}]
    assert rates(model, params, S=0.0)[0] == 0 and math.isfinite(rates(model, params, S=0.0)[1])


def test_what_is_left_of_a_total_is_not_split():
    free, bound = species("S", None, boundaryCondition=True), species("P", 5)
    step = reaction("R", {"S": 1}, {"P": 1}, "9 * S - P", level=3.2, reversible=True)
    assert rates(*read(document(free, bound, rule("S", "20 - P"), step, level=3.2))) == [135, 5]
    step = reaction("R", {"S": 1}, {"P": 1}, "S * (20 - P)", level=3.2, reversible=True)
    with pytest.raises(js.InputError, match="needs the reactant 'S'"):
        read(document(species("S", 1, boundaryCondition=True), bound, step, level=3.2))


def test_net_growth_is_split_into_births_and_deaths():
    assert rates(*reversible("(a - b) * S", gives={"S": 2})) == [8, 2]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("a * ln(S / P)", "not plainly"),
        ("(S - P) * (S - 2 * P)", "not plainly"),
        ("(S - P)^3", "not plainly"),
        ("S / (a - P)", "not plainly"),
        ("a * (S - 3)", "backward part would go on with no 'P' left"),
        ("a * S * (S - 3)", "needs the reactant 'S'"),
        ("a * S * (20 - P)", "needs the reactant 'S'"),
    ],
)
def test_any_other_net_rate_is_refused_by_name(law, words):
    with pytest.raises(js.InputError, match=f"reaction 'R'.*reversible.*{words}"):
        reversible(law)


def test_a_split_reaction_has_the_noise_of_both_directions():
    """Nine molecules flip independently, so in the end each is S with the chance b / (a + b)."""
    model, params = reversible("a * S - b * P")
    result = js.exact.chain(js.Study(model, js.Time(20.0), moments("S")), params, order=0)
    assert_close(result["mean"].value, 9 * 0.2)
    assert_close(result["variance"].value, 9 * 0.2 * 0.8)
    assert noted(result, "split in two")
