"""The generator. Each statistical check has a false-alarm rate of 1e-5, and all together under 1e-3."""

import functools

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsens.engine.uniforms import SHIFTS, Generated, Noise, Stream, _fraction, seed_key, threefry

ALARM, LANES, STEPS = 1e-5, 4096, 6
STREAMS = {"a": Stream(()), "b": Stream((2,)), "c": Stream((), on_demand=True)}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _generate(wide, sampling, key, page, lanes, first_step):
    source = Generated(STREAMS, key, page, wide, sampling)

    def lane(number):
        block = source.presample(number, first_step, STEPS)

        def at(step):
            parts = source.units(Noise(source.select(block, step), number), {"c": first_step + step}).values()
            return jax.tree.map(lambda *sides: jnp.concatenate([side.ravel() for side in sides]), *parts)

        return jax.lax.map(at, jnp.arange(STEPS, dtype=jnp.int32))

    return jax.vmap(lane, out_axes=1)(lanes)


def generate(seed=0, page=0, first_lane=0, first_step=0, wide=False, x64=True, sampling="independent"):
    """Uniforms and their complements, each of shape (steps, lanes, 4)."""
    lanes = np.arange(first_lane, first_lane + LANES, dtype=np.uint32)
    with jax.enable_x64(x64):
        unit = _generate(wide, sampling, seed_key(seed), np.uint32(page), lanes, np.int32(first_step))
    return np.asarray(unit.below, float), np.asarray(unit.above, float)


def test_threefry_matches_jax_bit_for_bit():
    words = np.random.default_rng(0).integers(2**32, size=(4, 1000), dtype=np.uint32)
    words[:, 0], words[:, 1] = 0, 2**32 - 1
    theirs = jax.vmap(jax.extend.random.threefry_2x32, in_axes=1, out_axes=1)(words[:2], words[2:])
    np.testing.assert_array_equal(jax.jit(threefry)(*words), theirs)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_streams_are_uniform_and_independent(wide):
    below, above = generate(wide=wide)
    np.testing.assert_allclose(below + above, 1, atol=0 if wide else 1e-7, rtol=0)
    assert stats.kstest(below.ravel(), "uniform").pvalue > ALARM
    others = [generate(wide=wide, **change)[0] for change in ({"seed": 1}, {"seed": 2**32}, {"page": 1})]
    for first, second in [(below[1:], below[:-1]), (below[:, 1:], below[:, :-1]), *((below, u) for u in others)]:
        counts = np.histogram2d(first.ravel(), second.ravel(), 16, [[0, 1]] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > ALARM
    correlations = np.corrcoef(below.transpose(0, 2, 1).reshape(-1, LANES))[np.triu_indices(4 * STEPS, 1)]
    assert abs(correlations).max() * np.sqrt(LANES) < stats.norm.isf(ALARM / 2 / len(correlations))


@pytest.mark.slow
def test_a_uniform_depends_only_on_its_place():
    whole = generate()[0]
    np.testing.assert_array_equal(generate(first_lane=100, first_step=2)[0][:-2, :-100], whole[2:, 100:])
    np.testing.assert_array_equal(generate(x64=False)[0], whole)
    np.testing.assert_allclose(generate(wide=True)[0], whole, atol=1e-7)


def test_the_extreme_bits_stay_inside_the_interval():
    ends = np.array([0, 2**32 - 1], np.uint32)
    with jax.enable_x64():
        assert _fraction(jnp.asarray(ends)).tolist() == [2.0**-32, 1 - 2.0**-24]
        assert _fraction(jnp.asarray(ends), jnp.asarray(ends)).tolist() == [2.0**-53, 1 - 2.0**-53]


def test_antithetic_lanes_mirror_each_other():
    below, above = generate(sampling="antithetic")
    np.testing.assert_array_equal(below[:, ::2], above[:, 1::2])
    assert stats.kstest(below[:, ::2].ravel(), "uniform").pvalue > ALARM


@pytest.mark.slow
def test_each_shift_of_the_lattice_is_evenly_spread():
    points = generate(sampling="qmc")[0].reshape(STEPS, -1, SHIFTS, 4)
    assert abs(points.mean(1) - 0.5).max() < 1e-3  # independent points would miss by 0.025
    assert stats.kstest(points[:, 0].ravel(), "uniform").pvalue > ALARM


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "sampling"), [(False, "independent"), (True, "antithetic")])
def test_looking_ahead_gives_a_stream_its_own_words_however_it_is_used(wide, sampling):
    source, lane = Generated({"c": STREAMS["c"]}, seed_key(3), np.uint32(0), wide, sampling), jnp.uint32(7)
    uses, ahead = jnp.int32(0), None
    with jax.enable_x64():
        for step, needed in enumerate(np.random.default_rng(0).integers(2, size=60)):
            ahead = ahead if step % 2 else source.look_ahead(lane, {"c": uses}, ahead)
            assert source.units(Noise({}, lane, ahead), {"c": uses}) == source.units(Noise({}, lane), {"c": uses})
            uses += int(needed)
