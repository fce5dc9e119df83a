"""The kernel estimator on the caller's own values and pathwise derivatives."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsens.errors import InputError, MethodError
from jaxsens.estimators.kernel import Kernel
from jaxsens.results import Result, Row
from jaxsens.runs.session import Options
from jaxsens.stats.groups import GROUPS, jackknife
from jaxsens.stats.windows import FEW_POINTS, window_share
from jaxsens.tuning import MAX_SKEWNESS


def from_pathwise(
    values: ArrayLike,
    derivatives: ArrayLike | Mapping[str, ArrayLike],
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    dependent: bool = False,
    bandwidth: float | None = None,
    confidence: float = 0.95,
) -> Result:
    """A probability and its derivatives, by the kernel estimator, from another simulator's output.

    Args:
        values: Observations of a quantity L.
        derivatives: Their pathwise derivatives: a dict of arrays by parameter, or one array.
        at_most: The level y, for P(L ≤ y).
        at_least: The level y, for P(L ≥ y). Give exactly one of the two.
        dependent: Whether the observations are one stationary series. The variance then comes from √n adjacent
            batches (Hong and Liu, section 4).
        bandwidth: Half the width of the window; by default it is chosen from the points near the level.
        confidence: The level of the intervals.

    Returns:
        A `Result` with the one measure "probability".

    Examples:
        >>> import numpy as np
        >>> import jaxsens as js
        >>> z = np.random.default_rng(0).normal(size=1_000_000)
        >>> result = js.from_pathwise(z, {"mean": np.ones_like(z)}, at_most=0.0)
        >>> round(result["probability"].grad["mean"].estimate, 1)
        -0.4
    """
    started, options = time.perf_counter(), Options(confidence=confidence)
    if (at_most is None) == (at_least is None):
        raise InputError("give exactly one of at_most and at_least.")
    values, slopes = _array("values", values), _slopes(derivatives)
    gaps = (values - _array("the level", at_most)) if at_least is None else (_array("the level", at_least) - values)
    if gaps.ndim != 1 or len(gaps) < 4 or any(slope.shape != gaps.shape for slope in slopes.values()):
        raise InputError("values must be one series of at least four numbers, and each derivative as long.")
    count, sign = len(gaps), -1 if at_least is None else 1
    width = Kernel(bandwidth).bandwidth or _width(gaps)
    inside = abs(gaps) < width
    if (gaps == 0).sum() > max(2, inside.sum() / 10):
        raise MethodError(
            f"the values have an atom at the level ({(gaps == 0).sum():,} equal it), so no density there."
        )
    batches = min(math.isqrt(count) if dependent else count, GROUPS)
    starts = np.linspace(0, count, batches, endpoint=False).astype(int)
    columns = [np.ones(count), gaps <= 0, *(sign * inside * slope / (2 * width or 1) for slope in slopes.values())]
    sums = np.array([np.add.reduceat(column, starts, dtype=float) for column in columns]).T
    summary = jackknife(
        lambda totals: totals["main"][:, 1:].T / totals["main"][:, 0], {"main": sums}, np.ones(batches, bool)
    )
    numbers = np.array([summary.estimate, summary.stderr, *summary.interval(options.confidence)]).T.tolist()
    warnings = []
    if (points := min(inside.sum(), (gaps <= 0).sum(), (gaps > 0).sum())) < FEW_POINTS:
        warnings.append(f"probability: too few points near the level ({points}) to trust its derivatives.")
    elif abs(summary.skewness).max() > MAX_SKEWNESS:
        warnings.append("The sample is too small for its skewness, and the intervals may be too narrow.")
    if (lag := _neighbours(summary.errors[0] if dependent else gaps <= 0)) > 4:
        remedy = "the series is too short for its own correlation" if dependent else "pass dependent=True"
        warnings.append(
            f"Neighbours are correlated ({lag:.0f} standard errors), so the intervals are too narrow: {remedy}."
        )
    return Result(
        rows=tuple(
            Row("probability", wrt, "kernel", *figures) for wrt, figures in zip([None, *slopes], numbers, strict=True)
        ),
        samples=batches if dependent else count,
        steps=count,
        seconds=time.perf_counter() - started,
        warnings=tuple(warnings),
        confidence=confidence,
        parameters=dict.fromkeys(slopes),
        notes=(f"The window is the level ± {width:.4g}, and holds {inside.sum():,} observations.",),
        errors=summary.errors,
    )


def _array(name: str, data: object) -> np.ndarray:
    try:
        array = np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; found {(~np.isfinite(array)).sum():,} NaN or infinite.")
    return array


def _slopes(derivatives: Any) -> dict[str, np.ndarray]:
    if isinstance(derivatives, Mapping) or hasattr(derivatives, "columns"):
        return {str(name): _array(f"derivative {name!r}", column) for name, column in derivatives.items()}
    array = _array("derivatives", derivatives)
    return {f"theta[{i}]": column for i, column in enumerate(array.T)} if array.ndim == 2 else {"theta": array}


def _width(gaps: np.ndarray) -> float:
    below, above = np.sort(-gaps[gaps < 0]), np.sort(gaps[gaps > 0])
    thinner = min(len(below), len(above))
    nearest = round(float(window_share(thinner / len(gaps), len(gaps))) * len(gaps))
    return float(min(below[nearest - 1], above[nearest - 1])) if nearest else 0.0


def _neighbours(series: np.ndarray) -> float:
    """The lag-one autocorrelation, in its standard errors under independence."""
    centred = series - np.mean(series)
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1) * math.sqrt(len(series)))
