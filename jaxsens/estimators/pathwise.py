"""The pathwise derivative, where a rate or a weight may be zero."""

from dataclasses import dataclass
from typing import Any

from jaxsens.engine.path import Path, Process
from jaxsens.engine.walker import Place, Stride, Walker
from jaxsens.estimators.likelihood import empty_mass


@dataclass(frozen=True)
class WatchedPathwise(Walker):
    """An event whose rate is zero never happens, so no path shows what raising that rate would do."""

    def step(self, process: Process, path: Path, memory: Any, place: Place) -> Stride:
        stride = super().step(process, path, memory, place)
        drawing = stride.move.drawing
        names = [name for name, law in drawing.laws.items() if law.splits_see_empty_mass]
        return stride._replace(sums={**stride.sums, "edge": [empty_mass(drawing, names, place.running)]})
