"""The grammar of expressions. It has its own parser, so no text reaches Python's, and `lambda` is an ordinary name."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxsens.errors import InputError, unknown_name

MAX_LENGTH = 10_000
MAX_NESTING = 32

# The least and the most arguments of each function.
FUNCTIONS = dict.fromkeys(("min", "max"), (1, MAX_LENGTH))
FUNCTIONS |= dict.fromkeys(("abs", "exp", "log", "sqrt", "sin", "cos", "floor", "sum"), (1, 1))
FUNCTIONS["where"] = (3, 3)
KEYWORDS = ("and", "or", "not")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME}(?:\.{_NAME})*)|(?P<sign>\*\*|[<>=!]=|\S)"
)
_HINTS = {
    "^": "write ** for a power",
    "=": "write == to compare",
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`",
    ",": "decimals take a point",
    "if": "write where(condition, a, b)",
    "−": "write the plain minus sign, -",
    "–": "write the plain minus sign, -",
    "×": "write * to multiply",
}


class Node(NamedTuple):
    """A node of a parsed expression.

    `detail` is its number, name or function, or the operators between its operands: ("+", "-") for a + b - c.
    """

    kind: str
    detail: Any = None
    operands: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None and text not in KEYWORDS


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH:,} characters; this one has {len(text):,}.")
    if not text.strip():
        raise InputError("the expression is empty.")
    return _Parser(text).whole()


class _Parser:
    """Recursive descent, with Python's precedence. Each method reads one level, loosest first."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text))
        self.position = self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position].group() if self.position < len(self.tokens) else ""

    def take(self, *signs: str) -> str:
        sign = self.next if self.next in signs else ""
        self.position += bool(sign)
        return sign

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def unexpected(self, wanted: str) -> InputError:
        shown = repr(self.text) if len(self.text) <= 200 else "the expression"
        if not self.next:
            return InputError(f"{shown} ends where {wanted} should follow.")
        hint = _HINTS.get(self.next, f"expected {wanted}")
        return InputError(
            f"unexpected {self.next!r} at character {self.tokens[self.position].start() + 1} of {shown}; {hint}."
        )

    def nested(self, read: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"an expression may nest at most {MAX_NESTING} levels deep.")
        node = read()
        self.depth -= 1
        return node

    def chain(self, kind: str, signs: tuple[str, ...], read: Callable[[], Node]) -> Node:
        operands, between = [read()], []
        while sign := self.take(*signs):
            between.append(sign)
            operands.append(read())
        return Node(kind, tuple(between), tuple(operands)) if between else operands[0]

    def listed(self, closing: str) -> tuple[Node, ...]:
        items = [self.nested(self.either)]
        while self.take(","):
            items.append(self.nested(self.either))
        self.expect(closing)
        return tuple(items)

    def whole(self) -> Node:
        node = self.either()
        if self.next:
            raise self.unexpected("one of + - * / **, a comparison, `and` or `or`")
        return node

    def either(self) -> Node:
        return self.chain("logic", ("or",), self.both)

    def both(self) -> Node:
        return self.chain("logic", ("and",), self.negation)

    def negation(self) -> Node:
        if self.take("not"):
            return Node("compare", ("==",), (self.nested(self.negation), Node("number", 0.0)))
        return self.chain("compare", COMPARISONS, self.total)

    def total(self) -> Node:
        return self.chain("arithmetic", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("arithmetic", ("*", "/"), self.signed)

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            operand = self.nested(self.signed)
            return Node("negate", None, (operand,)) if sign == "-" else operand
        base = self.indexed()
        return Node("power", None, (base, self.nested(self.signed))) if self.take("**") else base

    def indexed(self) -> Node:
        operands = [self.atom()]
        while self.take("["):
            operands += self.listed("]")
        return Node("index", None, tuple(operands)) if operands[1:] else operands[0]

    def atom(self) -> Node:
        if self.take("("):
            node = self.nested(self.either)
            self.expect(")")
            return node
        word = self.next
        kind = self.tokens[self.position].lastgroup if word else "sign"
        if kind == "sign" or word in KEYWORDS:
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if kind == "number":
            if math.isinf(float(word)):
                raise InputError(f"the number {word} is too large; the limit is 1.8e308.")
            return Node("number", float(word))
        return self.call(word) if self.take("(") else Node("name", word)

    def call(self, function: str) -> Node:
        if function not in FUNCTIONS:
            raise unknown_name("function", function, FUNCTIONS)
        arguments, (least, most) = self.listed(")"), FUNCTIONS[function]
        if not least <= len(arguments) <= most:
            raise InputError(f"{function} takes {least} argument{'s' * (least > 1)}, not {len(arguments)}.")
        return Node("call", function, arguments)
