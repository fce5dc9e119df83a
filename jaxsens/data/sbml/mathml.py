"""From libsbml's tree of a formula to a `Term`, with the file's functions written out."""

import math
from collections.abc import Callable, Mapping, Sequence

import libsbml

from jaxsens.data.sbml.maths import MAX_DEPTH, Term, apply, named, number, product, too_large
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.outputs import TIME

MAX_VISITS = 500_000  # in a file; functions that call each other can take exponential time to write out

Meaning = Callable[[str], Term]  # gives the term that an id stands for

# libsbml's names for the types of node, less "AST_" and a prefix such as "FUNCTION_".
_TYPES = {
    value: name.removeprefix("AST_").removeprefix("FUNCTION_").lower()
    for name, value in vars(libsbml).items()
    if name.startswith("AST_") and isinstance(value, int)
}
_CONSTANTS = {
    "constant_e": math.e,
    "constant_pi": math.pi,
    "constant_true": 1.0,
    "constant_false": 0.0,
    "name_avogadro": 6.02214179e23,  # as level 3 fixes it
}
_ANGULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _ANGULAR, strict=True))
_OF_ONE = {name: name for name in ("abs", "exp", "floor", "factorial", "logical_not", *_ANGULAR)}
_OF_ONE |= {f"arc{name}": f"arc{name}" for name in _ANGULAR} | {"ceiling": "ceil", "ln": "log", "minus": "negative"}
_OF_TWO = {"minus": "subtract", "divide": "divide", "power": "power", "rem": "fmod", "relational_neq": "not_equal"}
_OF_SEVERAL = {"min": "minimum", "max": "maximum", "relational_eq": "equal"}
_OF_SEVERAL |= {"relational_lt": "less", "relational_leq": "less_equal"}
_OF_SEVERAL |= {"relational_gt": "greater", "relational_geq": "greater_equal"}
# Each with its value where it has no operand.
_OF_ANY = {"plus": ("add", 0), "times": ("multiply", 1)}
_OF_ANY |= {"logical_and": ("logical_and", 1), "logical_or": ("logical_or", 0), "logical_xor": ("logical_xor", 0)}
_UNSUPPORTED = {"delay": "the delay symbol", "rate_of": "the rateOf symbol"}


class Translator:
    def __init__(self, functions: Mapping[str, libsbml.FunctionDefinition]) -> None:
        self.functions, self.depth, self.visits = functions, 0, 0

    def term(self, node: libsbml.ASTNode | None, meaning: Meaning, at_start: bool = False) -> Term:
        if node is None:
            raise InputError("its formula is missing, or cannot be read.")
        self.depth, self.visits = self.depth + 1, self.visits + 1
        if self.depth > MAX_DEPTH:
            raise too_large()
        if self.visits > MAX_VISITS:
            raise InputError(f"with their functions written out, a file's formulas may have {MAX_VISITS:,} terms.")
        term = self._term(node, meaning, at_start)
        self.depth -= 1
        return term

    def _term(self, node: libsbml.ASTNode, meaning: Meaning, at_start: bool) -> Term:
        kind = _TYPES.get(node.getType(), "unknown")
        if kind in _UNSUPPORTED:
            raise InputError(f"{_UNSUPPORTED[kind]} is not supported.")
        operands = [self.term(child, meaning, at_start) for child in _operands(node)]
        if kind == "function":
            return self._call(node.getName(), operands, at_start)
        if not operands:
            if node.isNumber():
                return number(node.getValue())
            if kind in _CONSTANTS:
                return number(_CONSTANTS[kind])
            if kind == "name":
                return meaning(node.getName())
            if kind == "name_time":
                return number(0) if at_start else named(TIME)
        if (operation := _operation(kind, operands)) is None:
            name = node.getName() or kind
            raise InputError(f"the MathML {name!r} with {len(operands)} argument(s) is not supported.")
        return operation

    def _call(self, name: str, operands: Sequence[Term], at_start: bool) -> Term:
        if name not in self.functions:
            raise unknown_name("function", name, self.functions)
        function = self.functions[name]
        # Such a function's body is only a stand-in, such as the mean of a random draw.
        if "sbml.org/annotations/" in function.getAnnotationString():
            raise InputError(f"function {name!r} is defined by an annotation, which is not supported.")
        arguments = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"function {name!r} takes {len(arguments)} argument(s), not {len(operands)}.")

        def argument(own: str) -> Term:
            if own not in arguments:
                raise InputError(f"function {name!r} reads {own!r}, which is not one of its arguments.")
            return operands[arguments.index(own)]

        return self.term(function.getBody(), argument, at_start)


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """A node's children, with a long sum or product flattened. libsbml's nested pairs would count as depth."""
    later: list[libsbml.ASTNode] = []
    while node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != node.getType():
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def _operation(kind: str, operands: Sequence[Term]) -> Term | None:
    one = number(1)
    match kind, operands:
        case _, [x] if kind in _OF_ONE:
            return apply(_OF_ONE[kind], x)
        case _, [x] if kind in _RECIPROCALS:
            return apply("divide", one, apply(_RECIPROCALS[kind], x))
        case _, [x] if kind.removeprefix("arc") in _RECIPROCALS:
            return apply(f"arc{_RECIPROCALS[kind.removeprefix('arc')]}", apply("divide", one, x))
        case _, [x, y] if kind in _OF_TWO:
            return apply(_OF_TWO[kind], x, y)
        case _, [_, _, *_] if kind in _OF_SEVERAL:
            return apply(_OF_SEVERAL[kind], *operands)
        case (("min" | "max"), [x]):
            return x
        case "times", [_, *_]:
            return product(*operands)
        case _ if kind in _OF_ANY:
            function, empty = _OF_ANY[kind]
            return apply(function, *operands) if len(operands) > 1 else operands[0] if operands else number(empty)
        case "root", [degree, x]:
            return apply("sqrt", x) if degree == number(2) else apply("power", x, apply("divide", one, degree))
        case "log", [base, x]:
            return apply("log10", x) if base == number(10) else apply("divide", apply("log", x), apply("log", base))
        case "quotient", [x, y]:
            return apply("trunc", apply("divide", x, y))
        case "logical_implies", [x, y]:
            return apply("logical_or", apply("logical_not", x), y)
        case "piecewise", [_, *_]:
            return apply("piecewise", *operands, *[number(math.nan)] * (1 - len(operands) % 2))
    return None
