"""What the methods that use phantoms have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxsens.checks import whole_number
from jaxsens.engine.derivatives import Forward
from jaxsens.engine.gates import Batches, Gate
from jaxsens.engine.walker import Walker
from jaxsens.estimators.boundaries.crossings import Crossings
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Method, Rival
from jaxsens.estimators.phantoms import Phantoms

_LONG_MEMORY = 100  # steps; with shorter ones the likelihood ratio beats phantoms
_LARGE_STEP, _TURN = 500, 600  # operations
_FEW_KINDS = 24


@dataclass(frozen=True)
class WithPhantoms(Method):
    """Adds phantoms to a method, wherever a split depends on the parameters."""

    slots: int = 1

    def __post_init__(self) -> None:
        whole_number("slots", self.slots, 1, 32)

    def walker(self, estimator: Estimator, gate: Gate) -> Walker:
        if not self.has_phantoms(estimator):
            return super().walker(estimator, gate)
        direct = not self.pathwise and not estimator.findings.state.moves & estimator.leaves
        out_of_step = any(stream.on_demand for stream in estimator.blueprint.streams.values())
        trailing = out_of_step and isinstance(gate, Batches)
        draws, crossings = self.draws(estimator), self.crossings(estimator)
        if estimator.order > 1:  # the two then differ by a hair, and take every decision alike
            out_of_step = trailing = False
        return Phantoms(self.pathwise, draws, self.slots, estimator.leaves, direct, out_of_step, trailing, crossings)

    def draws(self, estimator: Estimator) -> tuple[str, ...]:
        """Those that have a split whose weight depends on the estimator's parameters."""
        return tuple(name for name, splits in estimator.findings.splits.items() if splits.moves & estimator.leaves)

    def crossings(self, estimator: Estimator) -> Crossings | None:
        return None

    def has_phantoms(self, estimator: Estimator) -> bool:
        return bool(self.crossings(estimator) or self.draws(estimator))

    def differentiation(self, estimator: Estimator) -> Forward:
        return Forward(estimator.order) if self.has_phantoms(estimator) else super().differentiation(estimator)

    def cost(self, estimator: Estimator) -> float:
        """The second of a pair, the slopes that size the decisions, and a turn's own accounts and uniforms."""
        more = 3 + _TURN / (estimator.blueprint.work + 20)
        return super().cost(estimator) + more * self.has_phantoms(estimator)

    def _may_beat(self, scores: Rival) -> bool:
        """Phantoms pay on long memories, if they soon rejoin. They also force outcomes that chance has not brought."""
        estimator = scores.estimator
        may_rejoin = estimator.blueprint.work < _LARGE_STEP or estimator.blueprint.is_discrete
        # A pair serves every parameter of its own decision, but with many of each, most get few pairs.
        kinds = sum(map(len, estimator.blueprint.branches.values()))
        if may_rejoin and min(kinds, len(estimator.wrt)) <= _FEW_KINDS and scores.memory > _LONG_MEMORY:
            return True
        return bool(estimator.findings.masses.any & estimator.leaves) and bool(scores.glance().unseen.any())

    def is_worth_a_trial(self, rivals: Sequence[Rival]) -> bool:
        scores = next((rival for rival in rivals if rival.estimator.method.scored), None)
        return scores is None or self._may_beat(scores)
