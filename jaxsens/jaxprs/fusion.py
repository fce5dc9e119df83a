"""Where to store an intermediate result, rather than let XLA compute it again.

On the CPU, XLA makes one loop for each result of a step, and copies into it every cheap operation that it needs.
A generator call or a choice of event that feeds twenty results is so done twenty times, unless a barrier holds it.
"""

from collections import defaultdict
from collections.abc import Sequence

from jaxsens.jaxprs.program import Op, Program

_WORTH_STORING = 12  # operations that take as long as writing a result and reading it back
_FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "stop_gradient", "slice"})
# XLA keeps the results of these anyway.
_COSTLY = frozenset({"log", "log1p", "exp", "expm1", "div", "sqrt", "pow", "while", "scan", "dot_general", "gather"})


def worth_storing(program: Program) -> set[int]:
    """The variables to hold behind a barrier. Choosing one changes who needs the others, hence the passes."""
    stored: set[int] = set()
    for _ in range(3):
        stored = _choose(program.ops, _forks(program, stored))
    return stored


def _forks(program: Program, stored: set[int]) -> set[int]:
    """The variables whose users end up in different loops."""
    loops: dict[int, int] = defaultdict(int)  # as bits
    forks = set()
    for variable in program.outputs:
        loops[variable] |= 1 << variable
    for op in reversed(program.ops):
        ends = op.name in _COSTLY or stored.intersection(op.outputs)
        op_loops = 1 << op.outputs[0] if ends else sum({loops[i] for i in op.outputs})
        for variable in op.inputs:
            if loops[variable] not in (0, op_loops):
                forks.add(variable)
            loops[variable] |= op_loops
    return forks


def _choose(ops: Sequence[Op], forks: set[int]) -> set[int]:
    cones: dict[int, int] = defaultdict(int)  # the operations that would be copied along with a variable, as bits
    stored = set()
    for number, op in enumerate(ops):
        storable = op.name not in ("stack", "concatenate")  # XLA undoes these where only slices are read
        cone = 0 if op.name in _FREE else 1 << number
        for variable in op.inputs:
            cone |= cones[variable]
        for variable in op.outputs:
            if op.name in _COSTLY:
                continue
            if storable and variable in forks and cone.bit_count() >= _WORTH_STORING:
                stored.add(variable)
            else:
                cones[variable] = cone
    return stored
