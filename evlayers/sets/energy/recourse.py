"""Plans that follow each need once it is measured."""

from evlayers.days import Days
from evlayers.plan import Plan
from evlayers.sets.base import WorstNeeds, expected_bill
from evlayers.sets.checks import require_choice
from evlayers.sets.energy.interval import Interval
from evlayers.sets.parameters import Value
from evlayers.sets.rules import AffineRule, Bound, NeedRecourse, Structure


class AffineRecourse(Interval):
    """An `Interval` whose needs are measured at plug-in; `plan.rule` is affine in them.

    `plan.power` is the rule at the highest needs. It runs on cvxpy, with known presence.

    Args:
        low: the lowest need, as a multiple of the expected one.
        high: the highest.
        structure: power follows the vehicle's "own" need, every need ("full"), or every need by
            an amount that is "constant" over the stay.
        bound: the "joint" worst bill, or the looser sum of each vehicle's ("separate").
    """

    def __init__(
        self,
        low: Value | None = None,
        high: Value = 1.0,
        *,
        structure: Structure = "own",
        bound: Bound = "joint",
    ) -> None:
        super().__init__(low, high)
        require_choice("structure", structure, ("own", "full", "constant"))
        require_choice("bound", bound, ("joint", "separate"))
        self.structure, self.bound = structure, bound

    def recourse(self, days: Days) -> NeedRecourse:
        return NeedRecourse(self.bounds(days)[0], self.structure, self.bound)

    def worst_case(self, days: Days, plan: Plan) -> WorstNeeds:
        """The needs at which the rule's bill is highest, and that bill."""
        rule = plan.rule
        if not isinstance(rule, AffineRule):
            return super().worst_case(days, plan)
        slopes = ((days.price[:, None] * days.presence)[..., None] * rule.gains).sum(2)
        # A need that moves the bill by rounding alone counts as the highest.
        rounding = 1e-7 * (days.price[:, None] * plan.power).abs().sum((1, 2))[:, None]
        high = (slopes[..., 0] if slopes.shape[-1] == 1 else slopes.sum(1)) >= -rounding
        power = rule.at(high[..., None].double())
        return WorstNeeds(rule.high.where(high, rule.low), expected_bill(days, power))
