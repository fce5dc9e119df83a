"""Ending a user's `while_loop` that would never end. Machine code cannot be interrupted, so each counts its turns."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import CALLS, Op, Program, jaxprs_of
from jaxsens.jaxprs.sites import lines_of, users_line
from jaxsens.unstable import JaxprEqn, Traced, scan_parts

MAX_TURNS = 10**7
Arrays = Sequence[jax.Array]


def has_users_loop(jaxpr: Traced) -> bool:
    return any(map(_holds_users_loop, getattr(jaxpr, "jaxpr", jaxpr).eqns))


def _holds_users_loop(equation: JaxprEqn) -> bool:
    is_users = equation.primitive.name == "while" and users_line(lines_of(equation)) is not None
    return is_users or any(map(has_users_loop, jaxprs_of(equation)))


class LimitedLoops:
    """Runs a jaxpr, with a limit on the turns of each of the user's loops.

    A number `endless` goes with the values: zero, or one more than the place in `lines` of a loop that reached the
    limit. Once it is set anywhere along the named axis, every loop ends at once, and the results mean nothing.
    """

    def __init__(self, axis: str) -> None:
        self.axis, self.lines = axis, list[str]()

    def run(self, jaxpr: Traced, operands: Arrays, endless: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        def apply(op: Op, values: Arrays) -> list[jax.Array]:
            nonlocal endless
            rule = {"while": self._while, "scan": self._scan, "cond": self._cond}.get(op.name)
            if rule is None or not _holds_users_loop(op.equation):
                return op.apply(values)
            results, endless = rule(op, values, endless)
            return list(results)

        program = Program(jaxpr, inline=CALLS)
        outputs = zip(program.evaluate(operands, apply), program.outputs, strict=True)
        return [jnp.asarray(value, program.avals[i].dtype) for value, i in outputs], endless

    def _while(self, op: Op, operands: Arrays, endless: jax.Array) -> tuple[Arrays, jax.Array]:
        params, line = op.equation.params, place_of(op)
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def test(carried: Arrays, endless: jax.Array) -> jax.Array:
            return self.run(params["cond_jaxpr"], [*operands[:tested], *carried], endless)[0][0]

        def goes_on(now: tuple[Arrays, jax.Array, jax.Array]) -> jax.Array:
            carried, endless, turns = now
            within = line is None or turns < MAX_TURNS
            return test(carried, endless).any() & within & (jax.lax.pmax(endless, self.axis) == 0)

        def turn(now: tuple[Arrays, jax.Array, jax.Array]) -> tuple[Arrays, jax.Array, jax.Array]:
            carried, endless, turns = now
            following, after = self.run(params["body_jaxpr"], [*operands[tested:fixed], *carried], endless)
            if (going := test(carried, endless)).ndim:  # under `vmap`, each element has a test of its own
                pairs = zip(following, carried, strict=True)
                following = [
                    jnp.where(going.reshape(*going.shape, *[1] * (a.ndim - going.ndim)), a, b) for a, b in pairs
                ]
            return following, after, turns + 1

        start: tuple[Arrays, jax.Array, jax.Array] = list(operands[fixed:]), endless, jnp.int32(0)
        carried, endless, turns = jax.lax.while_loop(goes_on, turn, start)
        if line is not None:
            self.lines.append(line)
            endless = jnp.where((endless == 0) & (turns == MAX_TURNS), jnp.int32(len(self.lines)), endless)
        return carried, endless

    def _scan(self, op: Op, operands: Arrays, endless: jax.Array) -> tuple[Arrays, jax.Array]:
        params, (fixed, count) = op.equation.params, scan_parts(op.equation.params)

        def turn(now: tuple[Arrays, jax.Array], rows: Arrays) -> tuple[tuple[Arrays, jax.Array], Arrays]:
            results, endless = self.run(params["jaxpr"], [*operands[:fixed], *now[0], *rows], now[1])
            return (results[:count], endless), results[count:]

        start: tuple[Arrays, jax.Array] = list(operands[fixed : fixed + count]), endless
        rows: Arrays = list(operands[fixed + count :])
        (carried, endless), stacked = jax.lax.scan(turn, start, rows, params["length"], params["reverse"])
        return [*carried, *stacked], endless

    def _cond(self, op: Op, operands: Arrays, endless: jax.Array) -> tuple[Arrays, jax.Array]:
        branches = op.equation.params["branches"]
        return jax.lax.switch(  # type: ignore[no-any-return]
            operands[0], [lambda branch=branch: self.run(branch, operands[1:], endless) for branch in branches]
        )
