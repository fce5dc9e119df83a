"""The likelihood ratio: draws are held fixed, and each output is weighted by the likelihood of the draws up to it."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.path import Drawing, Path, Process, choose
from jaxsens.engine.walker import Place, Stride, Walker, columns
from jaxsens.jaxprs.marks import variation

BLOCKS = 4  # of scores in a trailing window; the window that checks it has half as many


def held_fixed(law: Distribution, unit: Unit) -> Any:
    return stop_gradient(law.draw(unit))


def empty_mass(drawing: Drawing, names: Any, going: Any) -> Any:
    """Zero, with the derivative of the probabilities and rates that are zero. No score sees those grow."""
    terms = [
        drawing.if_needed(name, jnp.where(mass == 0, variation(jnp.asarray(mass)), 0.0).sum())
        for name in names
        for mass in drawing.laws[name].masses()
    ]
    return jnp.where(True if going is None else going, sum(terms, jnp.zeros(())), 0.0)


@dataclass(frozen=True)
class Remembering(Walker):
    """Carries log weights since the start, since the last regeneration, or over a trailing window of blocks."""

    windowed: bool = False

    def _blocks(self, zero: Any) -> tuple[Any, ...]:
        return (zero,) * (BLOCKS if self.windowed else 1)

    def _spans(self, memory: tuple[Any, ...]) -> dict[str, Any]:
        """The log weight behind each set of sums."""
        spans = {"main": sum(memory[1:], memory[0])}
        return spans | {"short": memory[0] + memory[1]} if self.windowed else spans

    def after_cycle(self, memory: Any, regenerated: Any) -> Any:
        return tuple(jnp.where(regenerated, 0.0, block) for block in memory)

    def after_window(self, memory: Any, window_ended: Any) -> Any:
        return choose(window_ended, (jnp.zeros_like(memory[0]), *memory[:-1]), memory)


@dataclass(frozen=True)
class Scores(Remembering):
    """Differentiating the weights, not their logarithm, gives every order (Corollary 1 of Reiman and Weiss).

    The norm is weighted as well, so the ratio of the two centres the output.
    """

    order: int = 1
    watch_masses: bool = True

    def start(self, process: Process, path: Path, extra: Any) -> Any:
        return self._blocks(jnp.zeros(()))

    def step(self, process: Process, path: Path, memory: Any, place: Place) -> Stride:
        drawing = process.draw(path, place.noise, held_fixed)
        move = process.move(drawing, place.index, place.recording)
        score = jnp.where(process.going(path, place.index), variation(drawing.log_likelihood()), 0.0)
        memory, sums = (memory[0] + score, *memory[1:]), {}
        for name, span in self._spans(memory).items():
            weight = sum(variation(span) ** power / math.factorial(power) for power in range(1, self.order + 1)) + 1
            sums[name] = [column * weight for column in columns(move.observations)]
        if process.finals != "kept":
            sums["score"] = [memory[0] if process.finals == "closing" else jnp.where(place.recording, score, 0.0)]
        if self.watch_masses and process.finals != "closing":
            sums["edge"] = [empty_mass(drawing, drawing.laws, place.running)]
        return Stride(move, memory, sums)
