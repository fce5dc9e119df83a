"""Counter-based uniforms: each depends only on the seed, the draw's name, the replication and its place there."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.distributions.base import Unit
from jaxsens.errors import InputError

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
SAMPLINGS = ("independent", "antithetic", "qmc", "controlled")
SHIFTS = 32  # independent randomisations of the quasi-random points
QMC_DIMENSIONS = 1024
_LATTICE = 17797  # generates an extensible Korobov lattice (Hickernell, Hong, L'Ecuyer and Lemieux, 2000)


class Stream(NamedTuple):
    shape: tuple[int, ...]
    on_demand: bool = False  # indexed by how often the path has used it, rather than by the step


@jax.jit  # traced once, however often it is used
def threefry(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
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


def stream_keys(names: Any, key: Any, page: Any) -> dict[str, Any]:
    """Each name's key. A page is a range of replications, so that their number is not limited to 32 bits."""
    digests = np.array([_digest(name) for name in names], np.uint32).reshape(-1, 2)

    def mix(index: Any, words: Any) -> Any:  # a loop, so that the generator is compiled once for both uses
        return threefry(key[0], key[1], words[0] ^ (page * index.astype(jnp.uint32)), words[1])

    first, second = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), mix, (jnp.asarray(digests[:, 0]), digests[:, 1]))
    return {name: (first[i], second[i]) for i, name in enumerate(names)}


def seed_key(seed: int) -> np.ndarray:
    return _halves(seed)


class Generated:
    """One lane's uniforms. One call of the generator serves an even step and the odd step after it."""

    def __init__(self, streams: Mapping[str, Stream], key: Any, page: Any, wide: bool, sampling: str) -> None:
        self.streams, self.sampling = streams, sampling
        self.suffixes = ("", "/low") if wide else ("",)  # float64 takes further bits from a stream of its own
        self.keys = stream_keys([name + suffix for name in streams for suffix in self.suffixes], key, page)

    def presample(self, lane: jax.Array, first_step: Any, steps: int) -> Any:
        pairs = (first_step >> 1) + jnp.arange((steps + 1) // 2, dtype=jnp.int32)
        return {
            name + suffix: [
                self._words(name, suffix, lane, pairs.reshape(-1, *[1] * slots.ndim), slots)
                for slots in self._slots(name)
            ]
            for name, stream in self.streams.items()
            if not stream.on_demand
            for suffix in self.suffixes
        }

    def select(self, block: Any, lane: jax.Array, step: Any) -> Any:
        """One step's noise. `step` counts from the start of the block."""
        row = (step >> 1).astype(jnp.uint32)
        rows = jax.tree.map(lambda words: jax.lax.dynamic_index_in_dim(words, row, keepdims=False), block)
        return {name: [_word(words, step) for words in parts] for name, parts in rows.items()}, lane

    def unit(self, noise: Any, name: str, uses: Any) -> Unit:
        """The uniforms of a draw."""
        (presampled, lane), stream = noise, self.streams[name]

        def words(suffix: str) -> Any:
            if not stream.on_demand:
                return presampled[name + suffix]
            return [_word(self._words(name, suffix, lane, uses >> 1, slots), uses) for slots in self._slots(name)]

        parts = zip(*map(words, self.suffixes), strict=True)
        units = [Unit(_fraction(*own), _fraction(*(~word for word in own))) for own in parts]
        return units[0] if len(units) == 1 else jax.tree.map(lambda *own: jnp.stack(own), *units)

    def _slots(self, name: str) -> list[np.ndarray]:
        """The places of a draw's uniforms. A pair is made one by one, since slicing an array spoils vectorisation."""
        shape = self.streams[name].shape
        slots = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        return [np.asarray(slot) for slot in slots] if shape == (2,) else [slots]

    def _words(self, name: str, suffix: str, lane: Any, pairs: Any, slots: Any) -> Any:
        counter = pairs.astype(jnp.uint32) * np.uint32(math.prod(self.streams[name].shape)) + slots
        source = {"antithetic": lane >> 1, "qmc": lane % SHIFTS}.get(self.sampling, lane)
        words = threefry(*self.keys[name + suffix], *jnp.broadcast_arrays(source, counter))
        if self.sampling == "antithetic":
            words = tuple(word ^ -(lane & 1) for word in words)
        elif self.sampling == "qmc" and not suffix:
            words = tuple(self._lattice(name, lane, 2 * pairs + odd, slots, words[odd]) for odd in (0, 1))
        return words

    def _lattice(self, name: str, lane: Any, step: Any, slots: Any, shift: Any) -> Any:
        """A randomly shifted lattice point, folded by the tent map."""
        sizes = {other: math.prod(stream.shape) for other, stream in self.streams.items()}
        before = sum(size for other, size in sizes.items() if other < name)
        dimension = step * sum(sizes.values()) + before + slots.astype(jnp.int32)
        vector = jnp.asarray([pow(_LATTICE, power, 2**32) for power in range(QMC_DIMENSIONS)], jnp.uint32)
        point = _reverse_bits(lane // SHIFTS) * vector[dimension % QMC_DIMENSIONS] + shift
        return jnp.where(point >> 31, ~(point << 1), point << 1)


class Replayed:
    """The caller's own uniforms: for each draw an array of shape (replications, uses, *noise_shape)."""

    def __init__(self, streams: Mapping[str, Stream], uniforms: Mapping[str, jax.Array]) -> None:
        self.streams, self.uniforms = streams, uniforms
        for name, stream in streams.items():
            if uniforms[name].shape[2:] != stream.shape:
                wanted = ", ".join(["replications", "steps", *map(str, stream.shape)])
                raise InputError(f"uniforms[{name!r}] must have shape ({wanted}), not {uniforms[name].shape}.")

    def unit(self, noise: Any, name: str, uses: Any) -> Unit:
        step, lane = noise
        u = self.uniforms[name].at[lane, step if uses is None else uses].get(mode="fill", fill_value=np.nan)
        return Unit(u, 1 - u)


def _word(words: Any, step: Any) -> jax.Array:
    return jnp.where(step & 1, words[1], words[0])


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
