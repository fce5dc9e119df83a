"""From a file to libsbml's document. A first pass stops whatever could crash libsbml, or that it would misread."""

import re
from xml.parsers import expat

import libsbml

from jaxsens.data.sbml.defaults import OPTIONAL_PACKAGES, Element, package_of, with_defaults
from jaxsens.data.sbml.remarks import Remarks, some
from jaxsens.data.text import decode
from jaxsens.errors import InputError

MAX_BYTES = 50_000_000
MAX_XML_DEPTH = 200
MAX_FORMULA = 5000  # the elements in one formula, or its characters in level 1

_MATHML = "http://www.w3.org/1998/Math/MathML"
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_WHOLE, _DECIMAL = r"[-+]?[0-9]+", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBERS = {
    "real": rf"{_DECIMAL}([eE]{_WHOLE})?",
    "integer": _WHOLE,
    "rational": rf"{_WHOLE}\s*<sep/>\s*{_WHOLE}",
    "e-notation": rf"{_DECIMAL}\s*<sep/>\s*{_WHOLE}",
}


def read_document(path: str, remarks: Remarks) -> libsbml.SBMLDocument:
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 10**6} MB, the limit for an SBML file.")
    # libsbml takes only one declaration. The lines keep their numbers.
    body = _DECLARATION.sub(lambda declaration: "\n" * declaration[0].count("\n"), decode(raw, path))
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    (screen := _Screen(path)).read(text)
    document = libsbml.readSBMLFromString(with_defaults(text.encode(), screen.elements, remarks).decode())
    if screen.unflagged:
        remarks.notes.append(f'Packages with no "required" flag were ignored: {some(screen.unflagged)}.')
    ignored = (*OPTIONAL_PACKAGES, *screen.unflagged)  # nothing is read from them, so their faults do not matter
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and fault.getPackage() not in ignored:
            detail = re.split(r"Reference: .*\n", fault.getMessage().strip())[-1]
            reason = " ".join(f"{fault.getShortMessage()}. {detail}".split())
            raise InputError(f"{path}, line {fault.getLine()}: not valid SBML: {reason}")
    if document.getModel() is None:
        raise InputError(f"{path} holds no model.")
    return document


class _Screen:
    def __init__(self, path: str) -> None:
        self.path, self.parser = path, expat.ParserCreate(namespace_separator=" ")
        self.depth = self.formula_size = 0
        self.number_type: str | None = None  # while inside a number
        self.number = ""
        self.elements: list[Element] = []  # but for those of formulas
        self.unflagged: dict[str, str] = {}  # the namespace of each package that does not say whether it is required

    def read(self, text: str) -> None:
        self.parser.StartNamespaceDeclHandler = self._namespace
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise self._fault(f"not well-formed XML: {expat.ErrorString(error.code)}") from None

    def _fault(self, reason: str) -> InputError:
        return InputError(f"{self.path}, line {self.parser.CurrentLineNumber}: {reason}.")

    def _doctype(self, *_: object) -> None:
        raise self._fault("a DOCTYPE is not supported, since it can define entities and name other files; remove it")

    def _namespace(self, _: str | None, space: str | None) -> None:
        if not self.depth and space and (package := package_of(space)):
            self.unflagged[package] = space

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not self.depth:
            self._root(tag, attributes)
        if space != _MATHML:
            self.elements.append(Element(space, tag, attributes, self.parser.CurrentByteIndex))
        used = {space, *(key.rpartition(" ")[0] for key in attributes)} if self.unflagged else ()
        for package, its_space in self.unflagged.items():
            if its_space in used and package not in OPTIONAL_PACKAGES:
                raise self._fault(f"the file uses the package {package!r}, and only core SBML is supported")
        self.depth += 1
        if self.depth > MAX_XML_DEPTH:
            raise self._fault(f"elements may nest at most {MAX_XML_DEPTH} deep")
        self.formula_size = self.formula_size + 1 if space == _MATHML and tag != "math" else 0
        if max(self.formula_size, len(attributes.get("formula", ""))) > MAX_FORMULA:
            raise self._fault(f"a formula may have at most {MAX_FORMULA:,} elements, or characters in level 1")
        if self.number_type:
            self.number += f"<{tag}/>"
        elif (space, tag) == (_MATHML, "cn"):
            self.number_type, self.number = attributes.get("type", "real"), ""
            if self.number_type not in _NUMBERS or attributes.get("base", "10") != "10":
                raise self._fault(f"a number must be in base 10, and of one of the types {', '.join(_NUMBERS)}")

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self._fault(f"this is not SBML: it starts with <{tag[:40]}>, not <sbml>")
        self.unflagged = {
            name: space for name, space in self.unflagged.items() if f"{space} required" not in attributes
        }
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                package = re.sub(r".*/version\d+/(\w+)/version\d+$", r"\1", key.split()[0])
                raise self._fault(f"the file requires the package {package!r}, and only core SBML is supported")

    def _text(self, text: str) -> None:
        if self.number_type:
            self.number += text

    def _end(self, name: str) -> None:
        self.depth -= 1
        if self.number_type and name == f"{_MATHML} cn":
            # libsbml would read "1,5" as 1.
            if len(number := self.number.strip()) > MAX_FORMULA or not re.fullmatch(_NUMBERS[self.number_type], number):
                raise self._fault(f"{number[:40]!r} is not a number of the type {self.number_type}")
            self.number_type = None
