"""The public contract of a derivative method: how a draw is made, and what is differentiated."""

from typing import ClassVar

import jax
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.distributions.base import Distribution


class Method:
    """The base of the derivative estimators. To write your own, subclass it and override `draw` and `surrogate`.

    Each output Y is replaced by a surrogate, whose derivative is the estimate of dE[Y]/dθ (Schulman and others, 2015).
    The base class changes nothing, and so gives the pathwise derivative. Both functions are traced by JAX, and must be
    pure. Only the derivatives of their results are used, so no method can change a simulated value.

    A subclass may take any settings in its `__init__`, and may set these attributes:

    - `name`: what results call it; by default the name of the class, in lower case.
    - `centred`: whether to subtract the run's own mean from each output, as `lr` does. That replaces any baseline.
    - `assume_valid`: whether to run where the model's trace shows a jump that the method leaves out. A failed audit
      then gives a warning, and not an error.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> class Reinforce(js.Method):
        ...     def draw(self, name, law, value):
        ...         value = jax.lax.stop_gradient(value)
        ...         return value, law.log_prob(value)
        ...
        ...     def surrogate(self, output, score):
        ...         return output + (output - 3.0) * score
        >>> heads = lambda p, key: jax.random.bernoulli(key, p, (10,)).sum()
        >>> round(js.estimate(heads, 0.3, method=Reinforce())["value"].grad.estimate)
        10
    """

    name: ClassVar[str]
    centred: ClassVar[bool] = False
    assume_valid: bool = False

    def draw(self, name: str, law: Distribution, value: PyTree) -> tuple[PyTree, Real]:
        """Say how one draw responds to the parameters.

        Args:
            name: The draw's name in the model. A plain function's draws are named after their samplers.
            law: Its distribution, at the parameters and the present state.
            value: The draw, with its pathwise derivative. It is a number, an array or a tuple of those.

        Returns:
            The draw, with the derivative that the model is to carry on; and a log weight, such as its log-density.
            The elements of an array of log weights are added up.
        """
        return value, 0.0

    def surrogate(self, output: jax.Array, score: jax.Array) -> jax.Array:
        """Give the number whose derivative is the estimate, for one observation of one measure.

        It must be linear in `output`, apart from a term that does not depend on it, such as a baseline's.

        Args:
            output: The observation, with the derivative that the draws and the model gave it.
            score: Zero, with the derivative of the sum of the log weights that the observation depends on. In a steady
                state those are since the last regeneration, or in a trailing window.
        """
        return output
