"""Weak derivatives: where a law has dF/dθ = c (F⁺ - F⁻), each draw from it adds c (Y⁺ - Y⁻) to dE[Y]/dθ.

Y⁺ and Y⁻ continue the path from a draw of F⁺ and of F⁻. Phantoms give their difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.lr import LR, FixedDraws
from jaxsens.estimators.method import Method, Rival
from jaxsens.estimators.phantoms import WithPhantoms, splits_of

_LONG_MEMORY = 100  # steps; with shorter ones the likelihood ratio beats phantoms
_LARGE_STEP = 500  # operations; phantoms of a larger step take too long to compile for a trial


@dataclass(frozen=True)
class WD(WithPhantoms, FixedDraws):
    """Weak derivatives (Vázquez-Abad, 2000). Unlike that of `LR`, the variance can stay bounded on long paths.

    Args:
        slots: The most pairs of phantoms that a path carries at once, from 1 to 32.
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    slots: int = 4

    name: ClassVar[str] = "wd"

    def simpler(self, estimator: Estimator) -> Method | None:
        return None if splits_of(estimator) else LR()

    def is_worth_a_trial(self, rivals: Sequence[Rival]) -> bool:
        scores = next((rival for rival in rivals if rival.estimator.method == LR()), None)
        if scores is None or (scores.memory > _LONG_MEMORY and scores.estimator.blueprint.work < _LARGE_STEP):
            return True
        may_be_rare = scores.estimator.findings.masses.any & scores.estimator.leaves
        # Phantoms force the outcome that chance has not brought.
        return bool(may_be_rare) and bool(LR().unseen(scores.glance()).any())
