"""Loops and branches. Where the lanes disagree on a test, all go on, and each keeps what it should."""

import functools
import operator
from collections.abc import Sequence

from jaxsens.compiler import arithmetic
from jaxsens.compiler.arrays import SMALL, Array, Registers, Stored
from jaxsens.compiler.graph import Loop
from jaxsens.compiler.memory import Memory, next_serial
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import INDEX, Value
from jaxsens.unstable import scan_parts


class _InRegisters:
    """A small array that a loop carries."""

    def __init__(self, start: Array, varying: bool) -> None:
        self.start, self.varying, self.values = start, varying, start.elements()

    def _array(self, values: Sequence[Value]) -> Array:
        return Registers(self.start.code.scope, self.start.shape, self.start.dtype, values)

    def enter(self, loop: Loop) -> Array:
        self.values = [loop.carry(value, self.varying) for value in self.values]
        return self._array(self.values)

    def advance(self, loop: Loop, following: Array, later: Sequence[Array]) -> None:
        for value, next_value in zip(self.values, following.elements(), strict=True):
            loop.advance(value, next_value)

    def result(self, loop: Loop) -> Array:
        return self._array([loop.result(value) for value in self.values])


class _InMemory:
    """A large array that a loop carries. It is changed in place if possible; otherwise two buffers take turns."""

    def __init__(self, start: Stored) -> None:
        self.shape, self.first = start.shape, start.memory
        self.second = Memory.allocate(start.code, start.size, start.dtype, start.varying, self.first.stores)

    def enter(self, loop: Loop) -> Array:
        self.now, self.other = (self.first.at(loop.carry(memory.address)) for memory in (self.first, self.second))
        return Stored(self.now, self.shape)

    def advance(self, loop: Loop, following: Array, later: Sequence[Array]) -> None:
        """Write the array for the next turn. `later` holds the arrays that this turn has yet to compute."""
        self.in_place = isinstance(following, Stored) and following.memory is self.now
        if not self.in_place:
            self.in_place = self.now not in following.scattered.union(*(array.reads for array in later))
            following.write_to(self.now if self.in_place else self.other)
        addresses = [self.now.address, self.other.address]
        for address, next_address in zip(addresses, addresses if self.in_place else addresses[::-1], strict=True):
            loop.advance(address, next_address)

    def result(self, loop: Loop) -> Array:
        """The final array. After an odd number of swaps it is copied back to the first buffer: rule 3 of `memory`."""
        if not self.in_place:
            is_odd = loop.result(self.now.address).differs(self.first.address)
            loop.code.only_if(is_odd, lambda: Stored(self.second, self.shape).write_to(self.first))
        return Stored(self.first, self.shape)


def _carried(site: Site, operands: Sequence[Array], first: int, count: int) -> list[_InRegisters | _InMemory]:
    varying = site.translator.variance.of_results(site.op, [operand.varying for operand in operands])
    carries: list[_InRegisters | _InMemory] = []
    for place, flag in zip(range(first, first + count), varying, strict=False):
        start, others = operands[place], [*operands[:place], *operands[place + 1 :]]
        carries.append(
            _InRegisters(start, flag) if start.size <= SMALL else _InMemory(site.writable(start, others, flag))
        )
    return carries


def _advance(loop: Loop, carried: Sequence[_InRegisters | _InMemory], following: Sequence[Array]) -> None:
    """Set the carried arrays for the next turn, last first, since sums tend to come after what they read."""
    for place in reversed(range(len(carried))):
        carried[place].advance(loop, following[place], following[:place])


def _chosen(site: Site, which: Array, cases: Sequence[Array], result: int) -> Array:
    """`cases[which]`, element by element. `which` has the leading axes of the cases."""
    if len(set(cases)) == 1:
        return cases[0]
    return site.formula(
        lambda index: arithmetic.choose(which.at(index[: len(which.shape)]), *(case.at(index) for case in cases)),
        which,
        *cases,
        cost=1,
        result=result,
    )


@rule("while")
def _while(site: Site, *operands: Array) -> list[Array]:
    run, tested = site.translator.run, site.params["cond_nconsts"]
    fixed = tested + site.params["body_nconsts"]
    constants = [operand.settled() for operand in operands[:fixed]]
    carried = _carried(site, operands, fixed, len(site.results))
    with Loop(site.code) as loop:
        since = next_serial()
        now = [carry.enter(loop) for carry in carried]
        (goes_on,) = run(site.body(site.params["cond_jaxpr"]), [*constants[:tested], *now])
        # Under `vmap` the test is an array, whose elements may disagree as the lanes do.
        goes_on, uneven = goes_on.settled(), goes_on.varying or bool(goes_on.shape)
        loop.require(site.code.in_any_lane(functools.reduce(operator.or_, goes_on.elements())))
        body = site.body(site.params["body_jaxpr"])
        following = run(body, [*constants[tested:], *now], None if uneven else since)
        if uneven:
            following = [
                _chosen(site, goes_on, both, number) for number, both in enumerate(zip(now, following, strict=True))
            ]
        _advance(loop, carried, following)
    return [carry.result(loop) for carry in carried]


@rule("scan")
def _scan(site: Site, *operands: Array) -> list[Array]:
    (fixed, count), length, code = scan_parts(site.op.equation.params), site.params["length"], site.code
    constants, scanned = [operand.settled() for operand in operands[:fixed]], operands[fixed + count :]
    varying = site.translator.variance.of_results(site.op, [operand.varying for operand in operands])
    stacked = [site.blank(varying[number], number, in_memory=True) for number in range(count, len(site.results))]
    if not length:
        return [*operands[fixed : fixed + count], *(draft.finish() for draft in stacked)]
    carried = _carried(site, operands, fixed, count)
    with Loop(code) as loop:
        since, turn = next_serial(), loop.carry(code.constant(0, INDEX))
        now = [carry.enter(loop) for carry in carried]
        loop.require(turn < length)
        turn.range = 0, length - 1
        place = length - 1 - turn if site.params["reverse"] else turn
        slices = [x.row(place) for x in scanned]
        outputs = site.translator.run(site.body(site.params["jaxpr"]), [*constants, *now, *slices], since)
        for draft, row in zip(stacked, outputs[count:], strict=True):
            draft.place(row, lambda index: (place, *index))
        _advance(loop, carried, outputs[:count])
        loop.advance(turn, turn + 1)
    return [*(carry.result(loop) for carry in carried), *(draft.finish() for draft in stacked)]


@rule("cond")
def _cond(site: Site, which: Array, *operands: Array) -> list[Array]:
    run, branches = site.translator.run, [site.body(branch) for branch in site.params["branches"]]
    if site.params.get("branches_platforms") is not None:  # `platform_dependent`; a default has no platforms
        wanted = next(
            i
            for i, platforms in enumerate(site.params["branches_platforms"])
            if platforms is None or "cpu" in platforms
        )
        return run(branches[wanted], operands)
    operands, index = tuple(operand.settled() for operand in operands), which.at(())
    if index.varying:
        cases = zip(*(run(branch, operands) for branch in branches), strict=True)
        return [_chosen(site, which, alternatives, number) for number, alternatives in enumerate(cases)]
    varying = site.translator.variance.of_results(site.op, [operand.varying for operand in (which, *operands)])
    drafts = [site.blank(flag, number, in_memory=True) for number, flag in enumerate(varying)]

    def take(branch: int) -> None:
        for draft, output in zip(drafts, run(branches[branch], operands), strict=True):
            draft.place(output, lambda index: index)

    for branch in range(len(branches)):
        taken = arithmetic.clamp(0, index, len(branches) - 1).equals(branch)
        site.code.only_if(taken, functools.partial(take, branch))
    return [draft.finish() for draft in drafts]


@rule("platform_index")
def _platform(site: Site) -> Array:
    """A placeholder for the platform's index. Only a `cond` reads it, and `_cond` picks the CPU's branch itself."""
    return site.formula(lambda index: site.code.constant(0, site.dtype))
