"""Operations that only move elements, to places that are known beforehand."""

import itertools
from collections.abc import Sequence

from jaxsens.compiler.arithmetic import convert
from jaxsens.compiler.arrays import Array, Index, Position, Stored, Unfilled, ravel, unravel, within
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import BOOL, INDEX, Value
from jaxsens.jaxprs.marks import UNFILLED


def inserted(index: Index, axis: int, own: Position) -> Index:
    return (*index[:axis], own, *index[axis:])


def without(index: Index, axis: int) -> Index:
    return (*index[:axis], *index[axis + 1 :])


def replaced(index: Index, axis: int, own: Position) -> Index:
    return inserted(without(index, axis), axis, own)


@rule("iota")
def _iota(site: Site) -> Array:
    def element(index: Index) -> Value:
        return convert(site.code.constant(0, INDEX) + index[site.params["dimension"]], site.dtype)

    return site.formula(element)


@rule("empty empty2")
def _unset(site: Site) -> Array:
    """JAX's stand-in for what a branch that is not taken would have kept for its derivative. XLA makes it zeros."""
    return site.formula(lambda index: site.code.constant(0, site.dtype))


@rule("broadcast_in_dim")
def _broadcast(site: Site, x: Array) -> Array:
    axes = site.params["broadcast_dimensions"]
    if UNFILLED in site.op.scope:
        return Unfilled(site.code, site.shape, site.dtype, lambda index: x.at(()), [x])
    if site.size == x.size:
        return _reshape(site, x) if list(axes) == sorted(axes) else site.formula(lambda i: x.at(i[a] for a in axes), x)
    x = x.settled()
    return site.formula(
        lambda index: x.at(index[a] if size > 1 else 0 for a, size in zip(axes, x.shape, strict=True)), x
    )


@rule("reshape squeeze")
def _reshape(site: Site, x: Array) -> Array:
    order = site.params["dimensions"] if site.op.name == "reshape" else None
    if order is None and isinstance(x, Stored):
        return x.reshaped(site.shape)
    order = order or range(len(x.shape))
    old = tuple(x.shape[axis] for axis in order)

    def element(index: Index) -> Value:
        if [size for size in old if size > 1] == [size for size in site.shape if size > 1]:
            kept = (coordinate for coordinate, size in zip(index, site.shape, strict=True) if size > 1)
            source = tuple(next(kept) if size > 1 else 0 for size in old)
        else:
            source = unravel(ravel(index, site.shape), old)
        return x.at(source[order.index(axis)] for axis in range(len(old)))

    return site.formula(element, x)


@rule("transpose")
def _transpose(site: Site, x: Array) -> Array:
    order = site.params["permutation"]
    return site.formula(lambda index: x.at(index[order.index(axis)] for axis in range(len(order))), x)


@rule("rev")
def _reverse(site: Site, x: Array) -> Array:
    axes = site.params["dimensions"]
    return site.formula(
        lambda i: x.at(x.shape[a] - 1 - coordinate if a in axes else coordinate for a, coordinate in enumerate(i)), x
    )


@rule("slice")
def _slice(site: Site, x: Array) -> Array:
    starts, strides = site.params["start_indices"], site.params["strides"] or [1] * len(x.shape)
    return site.formula(
        lambda i: x.at(coordinate * int(s) + int(a) for coordinate, s, a in zip(i, strides, starts, strict=True)), x
    )


@rule("tile")
def _tile(site: Site, x: Array) -> Array:
    x, copies = x.settled(), site.params["reps"]
    return site.formula(
        lambda i: x.at(
            unravel(coordinate, (n, size))[1] for coordinate, n, size in zip(i, copies, x.shape, strict=True)
        ),
        x,
    )


@rule("split unstack")
def _split(site: Site, x: Array) -> list[Array]:
    axis, keeps_axis = int(site.params["axis"]), site.op.name == "split"

    def part(number: int, start: int) -> Array:
        if keeps_axis:
            return site.formula(lambda index: x.at(replaced(index, axis, index[axis] + start)), x, result=number)
        return site.formula(lambda index: x.at(inserted(index, axis, start)), x, result=number)

    sizes = [shape[axis] if keeps_axis else 1 for shape, _ in site.results]
    return [part(number, start) for number, start in enumerate(itertools.accumulate(sizes[:-1], initial=0))]


@rule("stack")
def _stack(site: Site, *parts: Array) -> Array:
    axis, shape = site.params["axis"], inserted(parts[0].shape, site.params["axis"], 1)
    slices = [site.formula(lambda index, x=x: x.at(without(index, axis)), x, shape=shape) for x in parts]  # type: ignore[misc,arg-type]
    return _joined(site, slices, axis)


@rule("concatenate")
def _concatenate(site: Site, *parts: Array) -> Array:
    return _joined(site, [part for part in parts if part.size], site.params["dimension"])


def _joined(site: Site, parts: Sequence[Array], axis: int) -> Array:
    """The parts concatenated. Each is written by its own loop, so that no loop has to ask which part it is in."""
    joined = site.blank(any(part.varying for part in parts))
    for part, start in zip(parts, itertools.accumulate((part.shape[axis] for part in parts), initial=0), strict=False):
        joined.place(part, lambda index, start=start: replaced(index, axis, index[axis] + start))  # type: ignore[misc]
    return joined.finish()


@rule("pad")
def _pad(site: Site, x: Array, filler: Array) -> Array:
    def element(index: Index) -> Value:
        inside, source = site.code.constant(True, BOOL), []
        for coordinate, size, (low, _, gap) in zip(index, x.shape, site.params["padding_config"], strict=True):
            offset = coordinate - int(low)
            near = within(offset // (int(gap) + 1) if isinstance(offset, int) else offset / (int(gap) + 1), size)
            inside &= (site.code.constant(0, INDEX) + near * (int(gap) + 1)).equals(offset)
            source.append(near)
        return inside.where(x.at(source), filler.at(())) if x.size else filler.at(())

    return site.formula(element, x, filler, cost=3)
