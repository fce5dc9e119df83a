"""Periodic-review (s, S) stock with backlog: Example 2 of Vázquez-Abad (2000)."""

import equinox as eqx
import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.checks import Check, require
from jaxsens.distributions.base import Distribution, as_distribution, real, real_field
from jaxsens.distributions.decisions import Threshold
from jaxsens.models.contract import Draws, Laws, Model, Step


class Inventory(Model):
    """Periodic-review (s, S) stock, with immediate delivery and a backlog of unmet demand. A step is a period.

    Its outputs are `cost`, the `level` after demand on which that is charged, and `ordered`, which is 1 or 0.

    Args:
        reorder_point: An order is placed whenever demand takes the stock below this. It is at most `order_up_to`.
        order_up_to: The stock at the start, and after each order.
        demand: The distribution of one period's demand.
        holding_cost: The cost of each unit in stock, for a period.
        backlog_cost: The cost of each unit short, for a period.
        order_cost: The cost of each order, whatever its size.

    Examples:
        >>> import jaxsens as js
        >>> shop = lambda p: js.Inventory(p["s"], p["S"], demand=js.Exponential(1.0), order_cost=10.0)
        >>> study = js.Study(shop, js.SteadyState(), {"cost": js.Mean("cost")})
        >>> round(js.estimate(study, {"s": 1.0, "S": 5.0}, order=0)["cost"].value.estimate, 1)  # 10 / (1 + S - s)
        2.0
    """

    reorder_point: Real = eqx.field(converter=real)
    order_up_to: Real = eqx.field(converter=real)
    demand: Distribution = eqx.field(converter=lambda law: as_distribution(law, "demand"))
    holding_cost: Real = real_field(default=0.0)
    backlog_cost: Real = real_field(default=0.0)
    order_cost: Real = real_field(default=0.0)

    def __check_init__(self) -> None:
        require(self._checks())

    def _checks(self) -> list[Check]:
        levels = {"reorder_point": self.reorder_point, "order_up_to": self.order_up_to}
        return [Check(self.reorder_point <= self.order_up_to, "reorder_point must not be above order_up_to", levels)]

    def init(self) -> Real:
        return self.order_up_to

    def draws(self, state: Real) -> Laws:
        return {"demand": Threshold(self.demand, state - self.reorder_point)}

    def step(self, state: Real, draws: Draws) -> Step:
        demand, ordered = draws["demand"]
        level = state - demand
        carrying = self.holding_cost * jnp.maximum(level, 0) + self.backlog_cost * jnp.maximum(-level, 0)
        outputs = {"cost": carrying + self.order_cost * ordered, "level": level, "ordered": 1.0 * ordered}
        return Step(jnp.where(ordered, self.order_up_to, level), outputs, checks=self._checks())
