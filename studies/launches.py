"""What a program that XLA compiled for a GPU asks of the host, read from its optimised HLO."""

import re
from typing import NamedTuple

_HEAD = re.compile(r"(ENTRY )?(%[\w.\-]+) \(.*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%[\w.\-]+ = (?:\(.*?\)|\S+) ([a-z\-]+)\(")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}


class Cost(NamedTuple):
    launches: float = 0
    trips: float = 0  # in which the host waits for a value, to decide what runs next

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(self.launches + times * other.launches, self.trips + times * other.trips)


class Module:
    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[tuple[str, str]]] = {}  # the operation and the line of each instruction
        for line in text.splitlines():
            if head := _HEAD.match(line):
                own = self._computations["ENTRY" if head[1] else head[2]] = []
            elif found := _INSTRUCTION.match(line):
                own.append((found[1], line))

    def of_a_block(self) -> Cost:
        """One turn of each loop inside the loop over tiles. A loop whose length is not known counts as one turn."""
        tiles = max(self._loops("ENTRY"), key=self._turn)
        total = Cost()
        for loop in self._loops(_callee(tiles, "body")):
            total = total.plus(self._turn(loop))
        return total

    def _loops(self, name: str) -> list[str]:
        return [line for operation, line in self._computations[name] if operation == "while"]

    def _turn(self, loop: str) -> Cost:
        body = self._cost(_callee(loop, "body"))
        return body if _length(loop) else body.plus(self._cost(_callee(loop, "condition"))).plus(Cost(trips=1))

    def _cost(self, name: str) -> Cost:
        total = Cost()
        for operation, line in self._computations[name]:
            if operation == "while":
                total = total.plus(self._turn(line), _length(line) or 1)
            elif operation == "conditional":
                branches = re.findall(r"%[\w.\-]+", re.search(r"_computations?=(.*?)(, [a-eg-z]\w*=|$)", line)[1])
                total = total.plus(max(map(self._cost, branches))).plus(Cost(trips=1))
            elif operation == "call":
                total = total.plus(self._cost(_callee(line, "to_apply")))
            elif operation not in _FREE:
                total = total.plus(Cost(1, "callback" in line))
        return total


def _callee(line: str, role: str) -> str:
    return re.search(rf"{role}=(%[\w.\-]+)", line)[1]


def _length(loop: str) -> int | None:
    known = re.search(r'known_trip_count":\{"n":"(\d+)"', loop)
    return int(known[1]) if known else None
