"""What every analysis returns: rows of estimates with intervals, and their versioned JSON form."""

import functools
import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxsens.errors import InputError, unknown_name
from jaxsens.files import warn_of_ending, write_atomically
from jaxsens.records import (
    NUMBERS,
    ComparisonRecord,
    OptimumRecord,
    PathsRecord,
    Record,
    SelectionRecord,
    TraceRecord,
    WhatIfRecord,
    element_names,
    elements_of,
)
from jaxsens.records import Estimate as Estimate
from jaxsens.records import Row as Row
from jaxsens.records import row_label as row_label

if TYPE_CHECKING:
    import pandas as pd
    from jaxtyping import PyTree
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True)
class MeasureResult:
    """The rows of one measure. With `times`, every estimate gains a first axis along them; an array's follow."""

    _result: "Result" = field(repr=False)
    name: str

    @functools.cached_property
    def _elements(self) -> tuple[list[str], tuple[int, ...]]:
        names = list(self._result)
        return ([self.name], ()) if self.name in names else elements_of(self.name, names)

    @property
    def _rows(self) -> list[Row]:
        rows = [row for row in self._result.rows if row.measure in self._elements[0]]
        return sorted(rows, key=lambda row: row.time or 0) if self._elements[1] else rows

    @property
    def times(self) -> np.ndarray | None:
        times = list(dict.fromkeys(row.time for row in self._rows))
        return None if times == [None] else np.array(times)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (() if (times := self.times) is None else times.shape) + self._elements[1]

    @property
    def value(self) -> Estimate:
        return self.derivative()

    @property
    def grad(self) -> "PyTree":
        """First derivatives in the shape of the parameters. A parameter that was left out gives None."""
        known, times = {(row.time, row.measure, row.wrt): row for row in self._rows}, self.times
        leaves: dict[str, Estimate | None] = {}
        for name, value in self._result.parameters.items():
            keys = itertools.product(
                [None] if times is None else times, self._elements[0], element_names(name, np.shape(value))
            )
            rows = [known.get(key) for key in keys]
            leaves[name] = _gathered(rows, self._shape + np.shape(value)) if any(rows) else None
        rebuild = self._result.rebuild
        return leaves if rebuild is None else rebuild(list(leaves.values()))

    def derivative(self, *wrt: str) -> Estimate:
        """The derivative in the named parameters, in any order: `derivative("lam", "mu")`."""
        found = [row for row in self._rows if sorted(row.wrt.split(",") if row.wrt else []) == sorted(wrt)]
        if not found:
            raise unknown_name("derivative", ",".join(wrt), list(dict.fromkeys(r.wrt for r in self._rows if r.wrt)))
        if (count := len(found) // math.prod(self._shape)) > 1:
            raise InputError(f"{found[0].label} has {count} rows here; read them from .rows or .to_pandas().")
        return _gathered(found, self._shape)

    def __repr__(self) -> str:
        return "\n".join(f"{row.label} = {row.estimate:.6g} [{row.low:.6g}, {row.high:.6g}]" for row in self._rows)


def _gathered(rows: Sequence[Row | None], shape: tuple[int, ...]) -> Estimate:
    table = np.array([[getattr(row, key, np.nan) for row in rows] for key in NUMBERS])
    return Estimate(*(column.reshape(shape) if shape else float(column[0]) for column in table))


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Record):
    """Values and derivatives with their intervals, as the analyses return them. It prints as a table.

    `result["wait"]` selects a measure, whose `.value` and `.derivative("lam", "mu")` are each an `Estimate`, and whose
    `.grad` holds one for each parameter, in the shape of the parameters. For a measure with `.times`, they hold arrays
    with those on the first axis. Iterating gives the measures' names.

    Args:
        rows: One for each value and derivative, with `measure`, `wrt`, `method`, `estimate`, `stderr`, `low` and
            `high`. `wrt` is None for a value. Those of a measure with times have `time` too. With `uncertainty`, a
            value has `shares`: the part of its variance from each parameter, and from "(simulation)".
        samples: How many samples the estimates rest on; zero for an exact answer.
        steps: How many steps were simulated or, for a log, how many observations were used.
        seconds: The time taken, without compilation.
        compile_seconds: The time spent compiling.
        seed: The seed of the run, or None where nothing was simulated.
        warnings: Reasons to doubt a row. They are printed with the result, and are not raised as Python warnings.
        confidence: The level of the intervals.
        device: What the run used, such as "cpu".
        parameters: Each parameter's value by name, as a float or a nested list.
        labels: Names for the elements of array parameters.
        notes: How the answer was reached; nothing to act on.
        interrupted: Whether the run was interrupted, so that this is the estimate so far.
        errors: Each row's error split over independent groups, for `covariance`. It is not saved.
        rebuild: Puts a list of leaves into the parameters' pytree, for `.grad`. It is not saved; without it, `.grad` is
            a dict by name.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> result = js.estimate(study, {"lam": 0.5}, samples=1_000_000)
        >>> [(row.label, row.method, round(row.estimate)) for row in result.rows]
        [('wait', 'ipa', 1), ('d wait / d lam', 'ipa', 4)]
        >>> result.warnings
        ()
    """

    kind: ClassVar[str] = "estimate"

    def __getitem__(self, measure: str) -> MeasureResult:
        if measure not in self:
            raise unknown_name("measure", measure, self)
        return MeasureResult(self, measure)

    def __contains__(self, measure: object) -> bool:
        return measure in list(self) or bool(elements_of(str(measure), self)[0])

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(row.measure for row in self.rows))

    def covariance(self) -> "pd.DataFrame":
        """The covariance of all the rows' estimates (Theorem 4 of Reiman and Weiss, 1986)."""
        import pandas as pd

        if self.errors is None:
            raise InputError("this result holds no covariance; only a fresh result of estimate() does.")
        labels = [row.label for row in self.rows]
        return pd.DataFrame(self.errors @ self.errors.T, index=labels, columns=labels)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows as a DataFrame."""
        import pandas as pd

        table = pd.DataFrame([row.to_dict() for row in self.rows])
        table["wrt"] = pd.Series([row.wrt for row in self.rows], dtype=object)  # keeps None as None
        return table

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain data, with the version of its format."""
        saved = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        rows = [row.to_dict() for row in self.rows]
        return _plain({"version": FORMAT_VERSION, "kind": self.kind} | saved | {"rows": rows})

    def to_json(self) -> str:
        """The text that `save` and `--format json` write."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON that `load_result` reads, whatever the name ends in. For a table use `to_pandas()`."""
        warn_of_ending(path, ".json")
        write_atomically(path, self.to_json() + "\n")

    def plot(self) -> "Figure":
        """A matplotlib figure that suits the result: intervals, curves over time, or the course of a search."""
        from jaxsens.report.plots import plot

        return plot(self)

    def __repr__(self) -> str:
        from jaxsens.report.tables import to_text

        return to_text(self)

    def _repr_html_(self) -> str:
        from jaxsens.report.tables import to_html

        return to_html(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(ComparisonRecord, Result):
    """Every method on one study. Rows add `valid`, `variance`, `seconds`, `efficiency`, `bias_z` and `verdict`."""

    kind: ClassVar[str] = "compare"

    def plot_histograms(self) -> "Figure":
        """Draw each estimator's single samples. It needs `compare(..., histograms=True)`."""
        from jaxsens.report.sweeps import plot_histograms

        return plot_histograms(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class WhatIf(WhatIfRecord, Result):
    """Values at other parameters. Rows add `at` and `ess`, the effective sample size."""

    kind: ClassVar[str] = "what-if"


@dataclass(frozen=True, kw_only=True, repr=False)
class Optimum(OptimumRecord, Result):
    """The best parameters found. Rows are the measures there, from fresh samples."""

    kind: ClassVar[str] = "optimize"

    @property
    def params(self) -> Any:
        """All the parameters at the solution, in the pytree that was given; by name, for a result that was loaded."""
        leaves = [np.asarray(value, float)[()] for value in self.parameters.values()]
        return dict(zip(self.parameters, leaves, strict=True)) if self.rebuild is None else self.rebuild(leaves)


@dataclass(frozen=True, kw_only=True, repr=False)
class Selection(SelectionRecord, Optimum):
    """The design that was selected, with all the `candidates`. Rows are the measures there, from fresh samples."""

    kind: ClassVar[str] = "select"


@dataclass(frozen=True, kw_only=True, repr=False)
class TraceResult(TraceRecord, Result):
    """Derivatives from the log of a real system. Rows add `unit`."""

    kind: ClassVar[str] = "trace"


@dataclass(frozen=True, eq=False)
class Paths(PathsRecord, Mapping[str, np.ndarray]):
    """Each output as an array (replication, step, ...), warm-up included. It is NaN where nothing was observed.

    `time` is the clock at each step's end, for a model with time. The outputs in `held` hold over their step.
    """

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.outputs:
            raise KeyError(str(unknown_name("output", name, self.outputs)))
        return self.outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    def __len__(self) -> int:
        return len(self.outputs)

    def plot(self) -> "Figure":
        from jaxsens.report.plots import plot_paths

        return plot_paths(self)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result written by `Result.save` or by `--format json`.

    Args:
        path: The JSON file.

    Returns:
        A `Result` of the kind that was saved. It has no `covariance`, and its `.grad` is a dict by parameter name.

    Examples:
        >>> import jaxsens as js
        >>> js.exact.derivatives(lambda p: {"area": p["side"] ** 2}, {"side": 3.0}).save("area.json")
        >>> js.load_result("area.json")["area"].grad["side"].estimate
        6.0
    """
    where = os.fspath(path)
    try:
        saved = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {where}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is not JSON: {error}. Only a result saved as JSON can be read back.") from error
    if not isinstance(saved, dict) or not isinstance(saved.get("version"), int):
        raise InputError(f"{where} is not a jaxsens result: it has no version.")
    version = saved.pop("version")
    if version > FORMAT_VERSION:
        raise InputError(f"{where} has format {version}, newer than this jaxsens reads ({FORMAT_VERSION}); upgrade.")
    kinds = {cls.kind: cls for cls in (Result, Comparison, WhatIf, Optimum, Selection, TraceResult)}
    try:
        cls: Any = kinds[saved.pop("kind")]
        saved["rows"] = [_row(**row) for row in saved["rows"]]
        return cls(**{key: tuple(value) if isinstance(value, list) else value for key, value in saved.items()})
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{where} is not a whole jaxsens result: {error}.") from error


def _row(measure: str, wrt: str | None, method: str, **rest: Any) -> Row:
    estimate, stderr, low, high = (math.nan if (x := rest.pop(key)) is None else float(x) for key in NUMBERS)
    if "shares" in rest:  # the error of fitted parameters can leave an interval without an end, which JSON cannot hold
        low, high = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
    return Row(measure, wrt, method, estimate, stderr, low, high, rest)


def _plain(value: object) -> Any:
    """The same data in JSON's types; a number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
