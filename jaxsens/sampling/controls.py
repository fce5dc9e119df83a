"""Control variates from the known means of the draws."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.engine.estimator_step import StepContext, StepResult
from jaxsens.engine.path import Path, Process
from jaxsens.errors import InputError
from jaxsens.sampling.wrapping import Wrapper
from jaxsens.stats.groups import Summary

CONTROLS = "controls"
_GROUPS_PER_CONTROL = 25


@dataclass(frozen=True)
class Controlled(Wrapper):
    """An estimator step that wraps another and adds control variates: the sum of each scalar draw less its known mean.

    Those sums have mean zero however the path stops.
    """

    def step(self, process: Process, path: Path, memory: PyTree, place: StepContext) -> StepResult:
        result = self.inner.step(process, path, memory, place)
        drawing = result.move.drawing
        going = process.going(path, place.index) & place.recording & jnp.logical_not(result.waits)
        controls = [
            stop_gradient(jnp.where(going & (law.finite_moments() > 2), drawing.if_needed(name, value - mean), 0.0))
            for name, law in drawing.laws.items()
            if (mean := law.expected()) is not None
            and isinstance(value := drawing.values[name], jax.Array)
            and not value.ndim
        ]
        if not controls:
            raise InputError("controlled sampling needs a scalar draw with a known mean, and this model has none.")
        return result._replace(sums={**result.sums, CONTROLS: controls})


def regress(summary: Summary, controls: Summary) -> Summary:
    """The control-variate estimates: each row less its least-squares regression on the controls, whose mean is 0."""
    useful = np.flatnonzero(controls.stderr > 0)[: summary.freedom // _GROUPS_PER_CONTROL]
    if not len(useful) or not np.isfinite(summary.errors).all():
        return summary
    scale = controls.stderr[useful]
    basis = controls.errors[useful] / scale[:, None]
    slopes = np.linalg.lstsq(basis.T, summary.errors.T, rcond=1e-8)[0].T
    freedom = summary.freedom - len(useful)
    errors = (summary.errors - slopes @ basis) * (summary.freedom / freedom)
    return Summary(summary.estimate - slopes @ (controls.estimate[useful] / scale), errors, freedom)
