"""Which results of a loop or branch differ between lanes. That must be known before its body is translated."""

import functools
import operator
from collections.abc import Sequence

from jaxsens.jaxprs.program import CALLS, Op, Program
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.unstable import Traced, scan_parts

_LANE = 1  # a set of sources is held as bits: this one for the lane's own number, and the next for each input
_ACROSS_LANES = frozenset({"psum", "pmax", "pmin", "all_gather"})


class Variance:
    """An analysis of which results differ between lanes. It has nothing to do with statistical variance."""

    def __init__(self, final: bool = False) -> None:
        self._final = final  # whether its programs are about to become machine code
        self._programs: dict[int, tuple[Traced, Program]] = {}
        self._summaries: dict[Program, list[int]] = {}

    def program(self, jaxpr: Traced) -> Program:
        if id(jaxpr) not in self._programs:
            self._programs[id(jaxpr)] = jaxpr, Program(jaxpr, inline=CALLS)
            share_repeats(self._programs[id(jaxpr)][1], final=self._final)
        return self._programs[id(jaxpr)][1]

    def of_results(self, op: Op, operands: Sequence[bool]) -> list[bool]:
        return [bool(sources) for sources in self._sources(op, [_LANE * flag for flag in operands])]

    def of_test(self, loop: Op, operands: Sequence[bool]) -> bool:
        """Whether lanes may leave a `while` at different turns."""
        params = loop.equation.params
        flags = [*operands[: params["cond_nconsts"]], *self.of_results(loop, operands)]
        return bool(self._through(params["cond_jaxpr"], [_LANE * flag for flag in flags])[0])

    def _sources(self, op: Op, operands: list[int]) -> list[int]:
        params = op.equation.params
        if op.name == "cond":
            cases = zip(*(self._through(branch, operands[1:]) for branch in params["branches"]), strict=True)
            return [functools.reduce(operator.or_, alternatives, operands[0]) for alternatives in cases]
        if op.name == "scan":
            return self._looping(params["jaxpr"], operands, *scan_parts(op.equation.params))
        if op.name == "while":
            tested, count = params["cond_nconsts"], len(op.outputs)
            carried = self._looping(params["body_jaxpr"], operands[tested:], params["body_nconsts"], count)
            (test,) = self._through(params["cond_jaxpr"], operands[:tested] + carried)
            return [sources | test for sources in carried]
        if op.name == "optimization_barrier":
            return operands
        whole = _LANE if op.name == "axis_index" else functools.reduce(operator.or_, operands, 0)
        named = not all(isinstance(axis, int) for axis in params.get("axes", [None]))
        return [0 if op.name in _ACROSS_LANES and named else whole] * len(op.outputs)

    def _looping(self, body: Traced, operands: list[int], first: int, count: int) -> list[int]:
        while True:
            outputs, carried = self._through(body, operands), operands[first : first + count]
            outputs[:count] = map(operator.or_, outputs, carried)
            if outputs[:count] == carried:
                return outputs
            operands = operands[:first] + outputs[:count] + operands[first + count :]

    def _through(self, jaxpr: Traced, operands: list[int]) -> list[int]:
        program = self.program(jaxpr)
        if program not in self._summaries:
            known = {variable: 2 << place for place, variable in enumerate(program.inputs)}
            for op in program.ops:
                known.update(zip(op.outputs, self._sources(op, [known.get(i, 0) for i in op.inputs]), strict=True))
            self._summaries[program] = [known.get(variable, 0) for variable in program.outputs]
        given = [(2 << place, operand_sources) for place, operand_sources in enumerate(operands) if operand_sources]
        return [
            functools.reduce(
                operator.or_, (operand_sources for bit, operand_sources in given if sources & bit), sources & _LANE
            )
            for sources in self._summaries[program]
        ]
