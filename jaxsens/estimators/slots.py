"""A fixed number of slots for pairs of phantoms, shared out without bias.

A pair has a mass m, its rough size, and a weight w. A newcomer goes to the lightest slot that it may use. There it
meets the pair of mass m₀ (zero in a free slot), and survives with probability m / (m₀ + m). Whichever survives takes
the mass m₀ + m, and has its weight divided by its chance of surviving, so each weight keeps its expectation.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp


class Claim(NamedTuple):
    mass: jax.Array
    weight: jax.Array


def slots_in_use(slots: int, kinds: int) -> int:
    """Each kind of pair gets as many slots as every other."""
    return slots - slots % kinds if kinds < slots else slots


def slots_for(kind: int, kinds: int, slots: int) -> range:
    """With fewer kinds than slots, each has its own; otherwise several kinds share one."""
    return range(kind % slots, slots, kinds)


def admit(held: Sequence[Claim], new: Claim, luck: jax.Array) -> list[tuple[Claim, jax.Array]]:
    """For each slot, its claim afterwards, and whether the newcomer has taken it. `luck` is a uniform."""
    lightest, unplaced, found = functools.reduce(jnp.minimum, [old.mass for old in held]), new.mass > 0, []
    for old in held:
        meets = unplaced & (old.mass == lightest)
        unplaced &= ~meets
        total = old.mass + jnp.where(meets, new.mass, 0.0)
        wins = meets & (luck * total < new.mass)
        mass, weight = (jnp.where(wins, *both) for both in zip(new, old, strict=True))
        found.append((Claim(total, weight * (total / jnp.where(mass > 0, mass, 1.0))), wins))
    return found
