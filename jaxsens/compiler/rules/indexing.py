"""Reading and writing at computed positions. Each is brought within its array before it touches memory."""

from collections.abc import Sequence

from jaxsens.compiler.arithmetic import convert
from jaxsens.compiler.arrays import Array, Index, Position, fold, scalar, within
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import BOOL, Value


def _starts(starts: Sequence[Array], whole: Array, window: Sequence[int]) -> list[Position]:
    return [
        within(start.at(()), size - width + 1) for start, size, width in zip(starts, whole.shape, window, strict=True)
    ]


def _shifted(index: Index, starts: Sequence[Position]) -> Index:
    return tuple(coordinate + start for coordinate, start in zip(index, starts, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(site: Site, x: Array, *given: Array) -> Array:
    x, starts = x.settled(), _starts(given, x, site.shape)
    return site.formula(lambda index: x.at(_shifted(index, starts)), x, *given, cost=3 * any(g.varying for g in given))


@rule("dynamic_update_slice")
def _dynamic_update_slice(site: Site, x: Array, update: Array, *given: Array) -> Array:
    if update.reads & x.reads and update.size < x.size:  # the smaller copy
        update = update.copy()
    starts, draft = _starts(given, x, update.shape), site.edit(x, [update, *given])
    draft.place(update, lambda index: _shifted(index, starts))
    return draft.finish()


def _locate(
    whole: Array,
    indices: Array,
    index: Index,
    window: Sequence[int],
    window_axes: Sequence[int],
    indexed: Sequence[int],
    dropped: Sequence[int],
    batches: dict[int, int],
) -> tuple[Index, Value]:
    """For an element of a gather's result or a scatter's update: its place in `whole`, and whether its window fits.

    The window has these sizes in `whole`. Its `dropped` axes are not among the element's `window_axes`. `batches`
    pairs axes of `whole` with those of `indices`.
    """
    batch = tuple(coordinate for axis, coordinate in enumerate(index) if axis not in window_axes)
    offsets, fits = (index[axis] for axis in window_axes), whole.code.constant(True, BOOL)
    coordinates = [
        batch[batches[axis]] if axis in batches else 0 if axis in dropped else next(offsets)
        for axis in range(len(whole.shape))
    ]
    for place, axis in enumerate(indexed):
        asked = indices.at((*batch, place))
        start = within(asked, whole.shape[axis] - window[axis] + 1)
        fits &= asked.equals(start if isinstance(start, int) else convert(start, asked.dtype))
        coordinates[axis] += start
    return tuple(coordinates), fits


@rule("gather")
def _gather(site: Site, x: Array, indices: Array) -> Array:
    axes, x, indices = site.params["dimension_numbers"], x.settled(), indices.settled()
    batches = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    layout = site.params["slice_sizes"], axes.offset_dims, axes.start_index_map, axes.collapsed_slice_dims, batches

    def element(index: Index) -> Value:
        source, fits = _locate(x, indices, index, *layout)
        fills = site.params["mode"].name == "FILL_OR_DROP"
        return fits.where(x.at(source), site.params["fill_value"]) if fills else x.at(source)

    return site.formula(element, x, indices, cost=4)


@rule("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max")
def _scatter(site: Site, x: Array, indices: Array, updates: Array) -> Array:
    axes, combine, indices = site.params["dimension_numbers"], site.params["update_jaxpr"], indices.settled()
    batches = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    sizes = (updates.shape[axis] for axis in axes.update_window_dims)
    window = [
        1 if axis in batches or axis in axes.inserted_window_dims else next(sizes) for axis in range(len(x.shape))
    ]
    layout = window, axes.update_window_dims, axes.scatter_dims_to_operand_dims, axes.inserted_window_dims, batches
    draft = site.edit(x, [indices, updates])

    def write(index: Index) -> None:
        (target, fits), new = _locate(x, indices, index, *layout), updates.at(index)

        def changed(old: Value) -> Value:
            both = (
                new
                if combine is None
                else site.translator.run(site.body(combine), [scalar(old), scalar(new)])[0].at(())
            )
            return both if site.params["mode"].name == "CLIP" else fits.where(both, old)

        draft.change(target, changed)

    fold(site.code, updates.shape, write)
    return draft.finish()
