"""Small SBML documents, written from formulas in text."""

import libsbml

NAMESPACES = {2: ("level2/version4", 4), 3: ("level3/version1/core", 1), 3.2: ("level3/version2/core", 2)}
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    """From libsbml's text form, in which `time` is the symbol; or from MathML itself."""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def tag(name, inside="", /, **attributes):
    spelled = {key: str(x).lower() if isinstance(x, bool) else x for key, x in attributes.items() if x is not None}
    return f"<{name}" + "".join(f' {key}="{x}"' for key, x in spelled.items()) + f">{inside}</{name}>\n"


def listed(name, elements):
    return tag(f"listOf{name}", "".join(elements)) if elements else ""


def species(name, amount=0, **given):
    usual = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return tag("species", id=name, initialAmount=amount, **usual | given)


def parameter(name, value, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def rule(variable, formula):
    return tag("assignmentRule", math(formula), variable=variable)


def initially(symbol, formula):
    return tag("initialAssignment", math(formula), symbol=symbol)


def function(name, formula):
    return tag("functionDefinition", math(formula), id=name)


def reaction(name, takes, gives, law, local=None, level=3, **given):
    def side(title, counts):
        fixed = True if level > 2 else None
        return listed(
            title, [tag("speciesReference", species=x, stoichiometry=n, constant=fixed) for x, n in counts.items()]
        )

    kind = ("localParameter", "LocalParameters") if level > 2 else ("parameter", "Parameters")
    own = listed(kind[1], [tag(kind[0], id=key, value=value) for key, value in (local or {}).items()])
    inside = side("Reactants", takes) + side("Products", gives) + (tag("kineticLaw", math(law) + own) if law else "")
    usual = {"reversible": False, "fast": False if level == 3 else None} if level > 2 else {}
    return tag("reaction", inside, id=name, **usual | given)


def event(name, when, values, at_trigger=True, initial=True, persistent=True, more=""):
    trigger = tag("trigger", math(when), initialValue=initial, persistent=persistent)
    assignments = listed("EventAssignments", [tag("eventAssignment", math(x), variable=v) for v, x in values.items()])
    return tag("event", trigger + more + assignments, id=name, useValuesFromTriggerTime=at_trigger)


def document(*elements, level=3, size=1, **model):
    lists = {title: [] for title in LISTS.values()}
    for element in (tag("compartment", id="cell", size=size, constant=True), *elements):
        lists[LISTS[element[1:].partition(">")[0].split()[0]]].append(element)
    (space, version), inside = NAMESPACES[level], "".join(listed(*own) for own in lists.items())
    xmlns = f"http://www.sbml.org/sbml/{space}"
    return tag("sbml", tag("model", inside, **model), xmlns=xmlns, level=int(level), version=version)
