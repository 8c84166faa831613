"""Every representation of a process, tuned and ranked."""

import textwrap
from collections.abc import Callable, Iterable

from ..likelihoods import Likelihood
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor, as_prior
from ..reporting.text import text_table
from ..representations.base import Representation, survey
from ..representations.compensated import Compensated
from ..representations.resolve import as_representation
from .level import MAX_LEVEL, OutOfReach, set_goal
from .tuning import Plan, tune


class Comparison(list[Plan]):
    """Plans, cheapest first. It prints as a table.

    Attributes:
        excluded: The reason for each representation that has no plan, by name.
        compensated: The plan of `Compensated(process)`, or None if it has none. It stands apart
            because its level is too low for a plain cut, and its site needs `CRMReparam`.
    """

    compensated: Plan | None = None
    _no_compensated = ""  # the reason

    def __init__(self, plans: Iterable[Plan], excluded: dict[str, str]) -> None:
        # At equal costs the largest weights come first, as no other atoms have a smaller error.
        super().__init__(sorted(plans, key=lambda x: (x.cost, x.representation._order is None)))
        self.excluded = excluded

    def _every_plan(self) -> list[Plan]:
        if self.compensated is None or any(plan is self.compensated for plan in self):
            return list(self)
        return [*self, self.compensated]

    def __repr__(self) -> str:
        plans = self._every_plan()
        excluded = self.excluded | ({"Compensated": why} if (why := self._no_compensated) else {})
        columns = {
            "representation": [plan.representation._label() for plan in plans],
            "level": [f"{plan.level:,}" for plan in plans],
            "error": [f"{plan.error:.3g}" for plan in plans],
            "cost": [f"{plan.cost:,.1f}" for plan in plans],
            "atoms": [f"{plan.atoms:,.1f}" for plan in plans],
        }
        lines = [text_table(columns) if plans else "No representation meets the tolerance."]
        if excluded:
            lines += ["", "Left out:"]
        for name, reason in excluded.items():
            lines += textwrap.wrap(
                f"{name}: {reason}", 96, initial_indent="  ", subsequent_indent=" " * 6
            )
        return "\n".join(lines)


def compare(
    process: Process | PitmanYor | Compensated,
    likelihood: Likelihood,
    n: float,
    tolerance: float,
    *,
    max_level: int = MAX_LEVEL,
) -> Comparison:
    """`tune` each representation that applies to a process, with its default proposal or rounds.

    One that cannot meet the tolerance by `max_level` is left out, with the error that it reaches.
    The plan of `Compensated` is in the result's `compensated`, and last in its table. Pass
    `Compensated(process)` to have it in the list as well.
    """
    return compare_by(map, process, likelihood, n, tolerance, max_level)


def compare_by(
    run: Callable[..., Iterable[Plan | str]],
    process: Process | PitmanYor | Compensated,
    likelihood: Likelihood,
    n: float,
    tolerance: float,
    max_level: int,
) -> Comparison:
    """`compare`, where `run` is a `map` over a list of representations."""

    def plan_or_reason(representation: Representation) -> Plan | str:
        try:
            return tune(representation, likelihood, n, tolerance, max_level=max_level)
        except OutOfReach as error:
            return error.reason()
        except ArithmeticError:
            return "its bound cannot be resolved at this precision."

    prior = process.process if isinstance(process, Compensated) else as_prior(process)
    set_goal(prior, likelihood, n, tolerance)
    (found, excluded) = survey(prior, likelihood)
    raised = as_representation(Compensated(prior))
    refusal = raised._why_not(likelihood)
    name = raised._name()
    tried = found if refusal else {name: raised, **found}
    results = dict(zip(tried, run(plan_or_reason, list(tried.values())), strict=True))
    listed = {x: results[x] for x in (tried if isinstance(process, Compensated) else found)}
    excluded |= {x: reason for x, reason in listed.items() if isinstance(reason, str)}
    plans = Comparison((plan for plan in listed.values() if isinstance(plan, Plan)), excluded)
    if isinstance(result := refusal or results[name], Plan):
        plans.compensated = result
    else:
        plans._no_compensated = result
    return plans
