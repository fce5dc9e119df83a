"""Counter-based uniforms: each depends only on the seed, the draw's name, the replication and its place there."""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Whole
from jaxsens.distributions.base import Unit
from jaxsens.engine.lanes import on_xla_cpu
from jaxsens.errors import InputError

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
SAMPLINGS = ("independent", "antithetic", "qmc", "controlled", "importance")
SHIFTS = 32  # independent randomisations of the quasi-random points
QMC_DIMENSIONS = 1024
_LATTICE = 17797  # generates an extensible Korobov lattice (Hickernell, Hong, L'Ecuyer and Lemieux, 2000)


Words = Sequence[jax.Array]  # the two that one call of the generator gives, or takes as its key
Uses = Mapping[str, jax.Array]  # how often a path has used each on-demand stream


class Stream(NamedTuple):
    """The random number stream of one named draw: the shape of its uniforms, and how they are indexed."""

    shape: tuple[int, ...]
    on_demand: bool = False  # indexed by how often the path has used it, rather than by the step
    rows: tuple[str, ...] = ()  # for a draw that is made for a row of a table, the name of each row's own stream


@jax.tree_util.register_static
@dataclass(frozen=True)
class UnitsByRow:
    """The uniforms of a draw for a row of a table, as a function of the row and of how often it has used its stream."""

    unit_of: Callable[[Whole, Whole], Unit]

    def __call__(self, row: Whole, uses: Whole) -> Unit:
        return self.unit_of(row, uses)


class Noise(NamedTuple):
    """What one step of a lane is given."""

    presampled: PyTree
    lane: jax.Array
    ahead: "Ahead | None" = None
    salts: Mapping[str, jax.Array] | None = None  # by on-demand stream; any but zero gives other, independent words


class Ahead(NamedTuple):
    """The next two words of each on-demand stream, for the lane's own path. They take one call of the generator."""

    uses: jax.Array  # when they were made
    first: jax.Array
    second: jax.Array
    last: jax.Array  # the call's second word, which is the next block's first if the stream stops just short of it


class Source(Protocol):
    """A supplier of the uniforms that drive a path, either generated or replayed from the caller's arrays."""

    def units(self, noise: Noise, uses: Uses) -> Mapping[str, Unit]:
        """The uniforms of each draw in a step."""


@jax.jit  # traced once, however often it is used
def threefry(key0: jax.Array, key1: jax.Array, x0: jax.Array, x1: jax.Array) -> Words:
    """Threefry-2x32 with 20 rounds, as plain array operations, which any compiler vectorises."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + key0, x1 + key1
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x0 = jax.lax.add(x0, x1)
            x1 = jax.lax.bitwise_xor(x0, _rotate(x1, bits))
        x0, x1 = x0 + keys[(group + 1) % 3], x1 + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return x0, x1


def _rotate(x: jax.Array, bits: int) -> jax.Array:
    return jax.lax.bitwise_or(
        jax.lax.shift_left(x, np.uint32(bits)), jax.lax.shift_right_logical(x, np.uint32(32 - bits))
    )


def _halves(number: int) -> np.ndarray:
    return np.array([number >> 32, number & 0xFFFFFFFF], np.uint32)


def _digest(text: str) -> np.ndarray:
    return _halves(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]))


def stream_keys(names: Sequence[str], key: Array, page: Whole) -> dict[str, Words]:
    first, second = _key_arrays(names, key, page)
    return {name: (first[i], second[i]) for i, name in enumerate(names)}


def _key_arrays(names: Sequence[str], key: Array, page: Whole) -> Words:
    """The words of each name's key. A page is a range of replications, whose number can so exceed 32 bits."""
    digests = np.array([_digest(name) for name in names], np.uint32).reshape(-1, 2)

    def key_of(digest: jax.Array) -> jax.Array:  # in loops, so that the generator is compiled once for all its uses
        def mix(index: jax.Array, words: Words) -> Words:
            return threefry(key[0], key[1], words[0] ^ (page * index), words[1])

        return jax.lax.fori_loop(np.uint32(0), np.uint32(2), mix, (digest[0], digest[1]))

    return jax.lax.map(key_of, digests)  # type: ignore[no-any-return]


def seed_key(seed: int) -> np.ndarray:
    return _halves(seed)


class Generated:
    """One lane's uniforms. One call of the generator serves an even step and the odd step after it."""

    def __init__(self, streams: Mapping[str, Stream], key: Array, page: Whole, wide: bool, sampling: str) -> None:
        self.streams, self.sampling = streams, sampling
        self.suffixes = ("", "/low") if wide else ("",)  # float64 takes further bits from a stream of its own
        self.keys = stream_keys([name + suffix for name in streams for suffix in self.suffixes], key, page)
        self._row_keys = {
            (rows, suffix): _key_arrays([name + suffix for name in rows], key, page)
            for rows in {stream.rows: None for stream in streams.values() if stream.rows}
            for suffix in self.suffixes
        }
        self._seed = key, page

    def of_lane(self, lane: jax.Array, count: int) -> jax.Array:
        """So many uniforms that belong to no step."""
        key = stream_keys(["~lane"], *self._seed)["~lane"]
        return _fraction(threefry(*key, *jnp.broadcast_arrays(lane, np.arange(count, dtype=np.uint32)))[0])

    def presample(self, lane: jax.Array, first_step: jax.Array, steps: int) -> dict[str, list[jax.Array]]:
        pairs = (first_step >> 1) + jnp.arange((steps + 1) // 2, dtype=jnp.int32)

        def by_step(name: str, suffix: str, slots: np.ndarray) -> jax.Array:
            words = self._words(
                name, suffix, self.keys[name + suffix], lane, pairs.reshape(-1, *[1] * slots.ndim), slots
            )
            return _packed(words) if on_xla_cpu() else jnp.stack(words, 1).reshape(-1, *slots.shape)

        return {
            name + suffix: [by_step(name, suffix, slots) for slots in self._slots(name)]
            for name, stream in self.streams.items()
            if not stream.on_demand
            for suffix in self.suffixes
        }

    def look_ahead(self, lane: jax.Array, uses: Uses, before: Ahead | None) -> Ahead | None:
        """For a block of two steps. Streams go through the generator together, so that their rounds overlap in time."""
        if not (names := self._single(uses)):
            return None
        counts = jnp.stack([uses[name] for name in names] * len(self.suffixes))
        keys = [self.keys[name + suffix] for suffix in self.suffixes for name in names]
        even, odd = self._generate(
            [jnp.stack(key_words) for key_words in zip(*keys, strict=True)], lane, jnp.uint32((counts + 1) >> 1)
        )
        kept = odd if before is None else jnp.where(counts == before.uses, before.first, before.last)
        return Ahead(counts, _word((even, kept), counts), _word((odd, even), counts), odd)

    def _single(self, uses: Uses) -> list[str]:
        apart = self.sampling == "qmc" or on_xla_cpu()
        plain = [name for name, stream in self.streams.items() if name in uses and not (stream.shape or stream.rows)]
        return [] if apart else plain

    def select(self, block: PyTree, step: Whole) -> PyTree:
        """One step's words. `step` counts from the start of the block."""

        def word(words: jax.Array) -> jax.Array:
            packed = jnp.iscomplexobj(words)
            row = jax.lax.dynamic_index_in_dim(words, jnp.uint32(step >> 1 if packed else step), keepdims=False)
            return (
                _word([jax.lax.bitcast_convert_type(x, jnp.uint32) for x in (row.real, row.imag)], step)
                if packed
                else row
            )

        return jax.tree.map(word, block)

    def units(self, noise: Noise, uses: Uses) -> dict[str, Unit]:
        """The uniforms of each draw in a step, for a path that has used its on-demand streams so many times."""
        words = dict(noise.presampled)
        if noise.ahead is not None and (names := self._single(uses)):
            counts = jnp.stack([uses[name] for name in names] * len(self.suffixes))
            next_words = jnp.unstack(jnp.where(counts == noise.ahead.uses, noise.ahead.first, noise.ahead.second))
            labels = [name + suffix for suffix in self.suffixes for name in names]
            words |= {label: [word] for label, word in zip(labels, next_words, strict=True)}
        by_row = [name for name in uses if self.streams[name].rows]
        for name in [name for name in uses if name not in words and name not in by_row]:
            words |= {
                name + end: self._next(name, end, noise, self.keys[name + end], uses[name]) for end in self.suffixes
            }
        units = {name: _unit([words[name + end] for end in self.suffixes]) for name in self.streams if name in words}
        return units | {name: UnitsByRow(functools.partial(self._of_row, name, noise)) for name in by_row}  # type: ignore[return-value]

    def _of_row(self, name: str, noise: Noise, row: Whole, uses: Whole) -> Unit:
        def key(suffix: str) -> Words:
            return [
                jax.lax.dynamic_index_in_dim(words, row, keepdims=False, allow_negative_indices=False)
                for words in self._row_keys[self.streams[name].rows, suffix]
            ]

        return _unit([self._next(name, suffix, noise, key(suffix), jnp.asarray(uses)) for suffix in self.suffixes])

    def _next(self, name: str, suffix: str, noise: Noise, key: Words, uses: jax.Array) -> list[jax.Array]:
        """The words of an on-demand stream that has been used so many times."""
        key = key[0], key[1] ^ jnp.uint32(0 if noise.salts is None else noise.salts[name])
        return [
            _word(self._words(name, suffix, key, noise.lane, uses >> 1, slots), uses) for slots in self._slots(name)
        ]

    def _slots(self, name: str) -> list[np.ndarray]:
        """The places of a draw's uniforms. A pair is made one by one, since slicing an array spoils vectorisation."""
        shape = self.streams[name].shape
        slots = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        return [np.asarray(slot) for slot in slots] if shape == (2,) else [slots]

    def _words(self, name: str, suffix: str, key: Words, lane: jax.Array, pairs: jax.Array, slots: np.ndarray) -> Words:
        counter = pairs.astype(jnp.uint32) * np.uint32(math.prod(self.streams[name].shape)) + slots
        words = self._generate(key, lane, counter)
        if self.sampling == "qmc" and not suffix:
            words = tuple(self._lattice(name, lane, 2 * pairs + odd, slots, words[odd]) for odd in (0, 1))
        return words

    def _generate(self, key: Words, lane: jax.Array, counter: jax.Array) -> Words:
        source = {"antithetic": lane >> 1, "qmc": lane % SHIFTS}.get(self.sampling, lane)
        words = threefry(*key, *jnp.broadcast_arrays(source, counter))
        return tuple(word ^ -(lane & 1) for word in words) if self.sampling == "antithetic" else words

    def _lattice(self, name: str, lane: jax.Array, step: jax.Array, slots: np.ndarray, shift: jax.Array) -> jax.Array:
        """A randomly shifted lattice point, folded by the tent map."""
        sizes = {other: math.prod(stream.shape) for other, stream in self.streams.items()}
        before = sum(size for other, size in sizes.items() if other < name)
        dimension = step * sum(sizes.values()) + before + slots.astype(jnp.int32)
        vector = jnp.asarray([pow(_LATTICE, power, 2**32) for power in range(QMC_DIMENSIONS)], jnp.uint32)
        point = _reverse_bits(lane // SHIFTS) * vector[dimension % QMC_DIMENSIONS] + shift
        return jnp.where(point >> 31, ~(point << 1), point << 1)


class Replayed:
    """The caller's own uniforms: for each draw an array of shape (replications, uses, *noise_shape).

    What is presampled for a step is then just its index.
    """

    def __init__(self, streams: Mapping[str, Stream], uniforms: Mapping[str, jax.Array]) -> None:
        self.streams, self.uniforms = streams, uniforms
        for name, stream in streams.items():
            if uniforms[name].shape[2:] != stream.shape:
                wanted = ", ".join(["replications", "steps", *map(str, stream.shape)])
                raise InputError(f"uniforms[{name!r}] must have shape ({wanted}), not {uniforms[name].shape}.")

    def units(self, noise: Noise, uses: Uses) -> dict[str, Unit]:
        step, lane = noise.presampled, noise.lane
        indexed = {name: self.uniforms[name].at[lane, uses.get(name, step)] for name in self.streams}
        return {name: Unit(u := entry.get(mode="fill", fill_value=np.nan), 1 - u) for name, entry in indexed.items()}


def _unit(words_by_suffix: Sequence[Sequence[jax.Array]]) -> Unit:
    units = [
        Unit(_fraction(*bits), _fraction(*(~word for word in bits))) for bits in zip(*words_by_suffix, strict=True)
    ]
    return units[0] if len(units) == 1 else jax.tree.map(lambda *sides: jnp.stack(sides), *units)  # type: ignore[no-any-return]


def _packed(words: Words) -> jax.Array:
    """Two words as one array, or XLA would run the whole generator once for each. That halves `expectation`'s speed.

    They travel as the halves of a complex number: with a 64-bit integer in the loop, it would get half-width vectors.
    """
    return jax.lax.complex(*(jax.lax.bitcast_convert_type(word, jnp.float32) for word in words))


def _word(words: Words, step: Whole) -> jax.Array:
    return jnp.where(step & 1, words[1], words[0])


@jax.jit
def _fraction(high: jax.Array, low: jax.Array | None = None) -> jax.Array:
    """The middle of the cell that the bits name: never 0, and never rounded up to 1."""
    if low is not None:
        bits = (high.astype(jnp.uint64) << np.uint64(20)) | (low >> 12).astype(jnp.uint64)
        return (bits.astype(jnp.float64) + 0.5) * 2.0**-52
    signed = (high >> 1).astype(jnp.int32)  # processors convert signed integers much faster
    return jnp.minimum((signed.astype(jnp.float32) + 0.5) * np.float32(2.0**-31), np.float32(1 - 2.0**-24))


def _reverse_bits(x: jax.Array) -> jax.Array:
    for width, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        mask = np.uint32(pattern)
        x = ((x >> width) & mask) | ((x & mask) << width)
    return x
