"""Operations across the lanes, which are the program's one named axis."""

import functools

from jaxsens.compiler.arrays import Array, Stored, fold, scalar
from jaxsens.compiler.limits import Unsupported
from jaxsens.compiler.memory import Memory
from jaxsens.compiler.rules.reductions import COMBINERS, reduced
from jaxsens.compiler.rules.shapes import without
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import BOOL, Value


def _require_whole_axis(site: Site) -> None:
    if site.params["axis_index_groups"] or site.params.get("tiled"):
        raise Unsupported(f"it lacks {site.op.name} in groups or tiles")


@rule("axis_index")
def _lane(site: Site) -> Array:
    return scalar(site.code.lane())


@rule("psum pmax pmin")
def _across(site: Site, x: Array) -> Array:
    _require_whole_axis(site)
    code, name, axes = site.code, site.op.name.removeprefix("p"), site.params["axes"]
    x = reduced(site, name, x, [axis for axis in axes if isinstance(axis, int)])  # what `vmap` makes of its own axis
    if all(isinstance(axis, int) for axis in axes):
        return x
    draft = site.blank(False)

    def combined(value: Value) -> Value:
        if value.dtype == BOOL and name == "max":
            return code.in_any_lane(value)
        return functools.reduce(COMBINERS[name], [code.of_lane(value, lane) for lane in range(code.lanes)])

    fold(code, x.shape, lambda index: draft.put(index, combined(x.at(index))))
    return draft.finish()


@rule("all_gather")
def _gather_lanes(site: Site, x: Array) -> Array:
    _require_whole_axis(site)
    axis, lanes = site.params["all_gather_dimension"], site.code.lanes
    memory = (x if isinstance(x, Stored) and x.varying else x.copy(varying=True)).memory
    # Read as single numbers, varying memory has the lanes as its last axis.
    whole = Stored(Memory(memory.address, x.dtype, False, memory.stores), (*x.shape, lanes))
    whole.reads = frozenset([memory])  # it is the same memory, so it must show as that
    return site.formula(lambda index: whole.at((*without(index, axis), index[axis])), whole)
