"""Every representation of a process, tuned and ranked."""

import textwrap
from collections.abc import Callable, Iterable

from ..likelihoods import Likelihood
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor, as_prior
from ..representations.base import Representation, survey
from .level import MAX_LEVEL, OutOfReach, set_goal
from .tuning import Plan, tune


class Comparison(list[Plan]):
    """Plans, cheapest first. It prints as a table.

    Attributes:
        excluded: The reason for each representation that has no plan, by name.
    """

    def __init__(self, plans: Iterable[Plan], excluded: dict[str, str]) -> None:
        super().__init__(sorted(plans, key=lambda plan: plan.cost))
        self.excluded = excluded

    def __repr__(self) -> str:
        width = max([14, *(len(plan.representation._label()) for plan in self)])
        lines = [
            f"{'representation':<{width}} {'level':>9} {'error':>9} {'cost':>13} {'atoms':>10}"
        ]
        lines += [
            f"{own._label():<{width}} {level:>9,} {error:>9.3g} {cost:>13,.1f} {atoms:>10,.1f}"
            for own, level, error, cost, atoms in self
        ]
        lines = lines if self else ["No representation meets the tolerance."]
        if self.excluded:
            lines += ["", "Left out:"]
        for name, reason in self.excluded.items():
            lines += textwrap.wrap(
                f"{name}: {reason}", 96, initial_indent="  ", subsequent_indent=" " * 6
            )
        return "\n".join(lines)


def compare(
    process: Process | PitmanYor,
    likelihood: Likelihood,
    n: float,
    tolerance: float,
    *,
    max_level: int = MAX_LEVEL,
) -> Comparison:
    """`tune` each representation that applies to a process, with its default proposal or rounds.

    One that cannot meet the tolerance by `max_level` is left out, with the error that it reaches.
    """
    return compare_by(map, process, likelihood, n, tolerance, max_level)


def compare_by(
    run: Callable[..., Iterable[Plan | str]],
    process: Process | PitmanYor,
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

    set_goal(as_prior(process), likelihood, n, tolerance)
    found, excluded = survey(process, likelihood)
    results = dict(zip(found, run(plan_or_reason, list(found.values())), strict=True))
    excluded |= {name: result for name, result in results.items() if isinstance(result, str)}
    return Comparison((plan for plan in results.values() if isinstance(plan, Plan)), excluded)
