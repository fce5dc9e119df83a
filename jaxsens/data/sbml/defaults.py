"""Filling in the attributes that level 3 requires and a file leaves out, mostly with the defaults of level 2.

Only what is absent is added, so a file that states everything is read as it stands.
"""

import collections
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxsens.data.sbml.remarks import Remarks, some

# These packages add drawings or labels, and by their own specifications never change what core SBML means.
OPTIONAL_PACKAGES = ("layout", "render", "groups", "fbc")

_LEVEL_3 = re.compile(r"http://www\.sbml\.org/sbml/level3/version(\d+)/(\w+)(/version\d+)?")
_TAG_NAME = re.compile(rb"<[^\s/>]+")
_DEFAULTS = {
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
    "compartment": {"constant": "true"},
    "species": {"hasOnlySubstanceUnits": "false", "boundaryCondition": "false", "constant": "false"},
    "parameter": {"constant": "true"},
    "reaction": {"reversible": "true", "fast": "false"},
    "speciesReference": {"stoichiometry": "1", "constant": "true"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
}


class Element(NamedTuple):
    space: str
    tag: str
    attributes: Mapping[str, str]
    offset: int  # of its "<", in bytes


def package_of(space: str) -> str | None:
    """The name of the level 3 package with this namespace, if it is one."""
    match = _LEVEL_3.fullmatch(space)
    return match[2] if match and match[3] else None


def with_defaults(text: bytes, elements: Sequence[Element], remarks: Remarks) -> bytes:
    """The text with the missing attributes written in. Every line keeps its number."""
    pieces, done, taken = [], 0, collections.Counter[str]()
    for element, name, value in _missing(elements, remarks):
        opening = _TAG_NAME.match(text, element.offset)
        assert opening is not None
        pieces += [text[done : opening.end()], f' {name}="{value}"'.encode()]
        done = opening.end()
        taken[f'{element.tag} {name}="{value}"'] += 1
    if taken:
        listed = ", ".join(f"{what} ({count:,})" for what, count in taken.items())
        remarks.notes.append(f"The file leaves out attributes, which were taken as: {listed}.")
    return b"".join([*pieces, text[done:]])


def _missing(elements: Sequence[Element], remarks: Remarks) -> Iterator[tuple[Element, str, str]]:
    if not (level_3 := _LEVEL_3.fullmatch(elements[0].space)):
        return
    core = [element for element in elements if element.space == elements[0].space]
    varying = {element.attributes["variable"] for element in core if "variable" in element.attributes}
    sizes = {one.attributes.get("id"): one.attributes.get("size") for one in core if one.tag == "compartment"}
    sizes |= {one.attributes.get("symbol"): "assigned" for one in core if one.tag == "initialAssignment"}
    doubtful = []
    for element in core:
        given = element.attributes
        for name, value in _DEFAULTS.get(element.tag, {}).items():
            if name in given or (name == "fast" and level_3[1] != "1"):  # version 2 dropped it
                continue
            if name == "constant" and given.get("id") in varying:
                value = "false"
            if name == "hasOnlySubstanceUnits":
                if (size := sizes.get(given.get("compartment"))) is None:  # there is no concentration to mean
                    value = "true"
                elif not re.fullmatch(r"1(\.0*)?", size.strip()):
                    doubtful.append(given.get("id", ""))
            yield element, name, value
    if doubtful:
        remarks.warnings.append(
            f"Formulas read these species as concentrations, since hasOnlySubstanceUnits is left out: "
            f'{some(doubtful)}. If they mean amounts, set it to "true".'
        )
