"""What the methods that use phantoms have in common."""

from dataclasses import dataclass

from jaxsens.checks import whole_number
from jaxsens.discontinuities.terms import BoundaryMethod
from jaxsens.engine.derivatives import Forward
from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.schemes import Batches, ReplicationScheme
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import EngineMethod
from jaxsens.estimators.phantoms import Phantoms

_TURN = 600  # operations, for a turn's own accounts and uniforms


@dataclass(frozen=True)
class WithPhantoms(EngineMethod):
    """A mixin that adds pairs of phantom paths to a method, wherever a draw's split depends on the parameters."""

    slots: int = 1

    def __post_init__(self) -> None:
        whole_number("slots", self.slots, 1, 32)

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        if not self.has_phantoms(estimator):
            return super().estimator_step(estimator, scheme)
        direct = not self.pathwise and not estimator.dependences.state.moves & estimator.leaves
        out_of_step = any(stream.on_demand for stream in estimator.model_spec.streams.values())
        trailing = out_of_step and isinstance(scheme, Batches)
        draws, boundary_method = self.draws(estimator), self.boundary_method(estimator)
        if estimator.order > 1:  # the two then differ only by the overshoot, and take every decision alike
            out_of_step = trailing = False
        return Phantoms(
            self.pathwise, draws, self.slots, estimator.leaves, direct, out_of_step, trailing, boundary_method
        )

    def draws(self, estimator: Estimator) -> tuple[str, ...]:
        """The names of the draws that have a split whose weight depends on the estimator's parameters."""
        return tuple(name for name, splits in estimator.dependences.splits.items() if splits.moves & estimator.leaves)

    def boundary_method(self, estimator: Estimator) -> BoundaryMethod | None:
        return None

    def has_phantoms(self, estimator: Estimator) -> bool:
        return bool(self.boundary_method(estimator) or self.draws(estimator))

    def differentiation(self, estimator: Estimator) -> Forward:
        return Forward(estimator.order) if self.has_phantoms(estimator) else super().differentiation(estimator)

    def cost(self, estimator: Estimator) -> float:
        """The base cost, plus the second phantom, the slopes that size the decisions, and a turn's overhead."""
        more = 3 + _TURN / (estimator.model_spec.work + 20)
        return super().cost(estimator) + more * self.has_phantoms(estimator)
