"""Operations across the lanes, which are the program's one named axis."""

import functools

from jaxsens.compiler.arrays import Array, Index, fold, scalar
from jaxsens.compiler.graph import BOOL, Value
from jaxsens.compiler.limits import Unsupported
from jaxsens.compiler.rules.reductions import COMBINERS
from jaxsens.compiler.rules.shapes import inserted
from jaxsens.compiler.site import Site, rule


def _require_whole_axis(site: Site) -> None:
    positional = any(isinstance(axis, int) for axis in site.params.get("axes", ()))
    if positional or site.params["axis_index_groups"] or site.params.get("tiled"):
        raise Unsupported(f"it lacks {site.op.name} with groups, tiles or unnamed axes")


@rule("axis_index")
def _lane(site: Site) -> Array:
    return scalar(site.code.lane())


@rule("psum pmax pmin")
def _across(site: Site, x: Array) -> Array:
    _require_whole_axis(site)
    code, name, draft = site.code, site.op.name.removeprefix("p"), site.blank(False)

    def combined(value: Value) -> Value:
        if value.dtype == BOOL and name == "max":
            return code.in_any_lane(value)
        return functools.reduce(COMBINERS[name], [code.of_lane(value, lane) for lane in range(code.lanes)])

    fold(code, x.shape, lambda index: draft.put(index, combined(x.at(index))))
    return draft.finish()


@rule("all_gather")
def _gather_lanes(site: Site, x: Array) -> Array:
    _require_whole_axis(site)
    draft = site.blank(False)

    def write(index: Index) -> None:
        for lane in range(site.code.lanes):
            draft.put(inserted(index, site.params["all_gather_dimension"], lane), site.code.of_lane(x.at(index), lane))

    fold(site.code, x.shape, write)
    return draft.finish()
