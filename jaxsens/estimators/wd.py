"""Weak derivatives: where a law has dF/dθ = c (F⁺ - F⁻), each draw from it adds c (Y⁺ - Y⁻) to dE[Y]/dθ.

Y⁺ and Y⁻ continue the path from a draw of F⁺ and of F⁻. Phantoms give their difference.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxsens.estimators.lr import FixedDraws
from jaxsens.estimators.pairing import WithPhantoms


@dataclass(frozen=True)
class WD(WithPhantoms, FixedDraws):
    r"""The weak derivative, or measure-valued derivative (Vázquez-Abad, 2000).

    The derivative of a draw's distribution is written as a constant c times the difference of two distributions. The
    path is continued once with a draw from each, and these two *phantom* paths give the outputs Y⁺ and Y⁻:

    $$\frac{d}{dθ} E[Y] = E\left[\sum_{\text{draws}} c \, (Y^+ - Y^-)\right]$$

    It is valid where `LR` is. Its variance stays bounded on long paths, provided that the two phantoms soon reach the
    same state.

    Args:
        slots: How much work goes to phantom paths: their steps, on average, for each step of the main path. From 1 to
            32.
        assume_valid: Run even where the model seems to have a jump that this method misses. If it does have one, the
            answer is biased.

    Examples:
        With unlimited servers and a mean service of 2, the number present settles at 2 λ:

        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm_infinity(p["lam"], 0.5), js.Time(30.0), {"n": js.Final("n")})
        >>> round(js.estimate(study, {"lam": 1.0}, method=js.WD(), samples=20_000)["n"].grad["lam"].estimate)
        2
    """

    slots: int = 4

    name: ClassVar[str] = "wd"
