"""Weak derivatives: where a law has dF/dθ = c (F⁺ - F⁻), each draw from it adds c (Y⁺ - Y⁻) to dE[Y]/dθ.

Y⁺ and Y⁻ continue the path from a draw of F⁺ and of F⁻. Phantoms give their difference.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxsens.estimators.lr import FixedDraws
from jaxsens.estimators.pairing import WithPhantoms


@dataclass(frozen=True)
class WD(WithPhantoms, FixedDraws):
    """Weak derivatives (Vázquez-Abad, 2000). Unlike that of `LR`, the variance can stay bounded on long paths.

    Args:
        slots: The steps that pairs of phantoms may take, on average, for each step of the path; from 1 to 32.
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    slots: int = 4

    name: ClassVar[str] = "wd"
