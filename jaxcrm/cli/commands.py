"""The `jaxcrm` command."""

import argparse
import functools
import inspect
import json
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NoReturn

import jax
from tqdm import tqdm

from .. import (
    Bernoulli,
    BetaPrimeProcess,
    BetaProcess,
    Categorical,
    GammaProcess,
    Likelihood,
    LomaxProcess,
    NegativeBinomial,
    OddsBernoulli,
    PitmanYor,
    Plan,
    Poisson,
    StableProcess,
    __version__,
    plotting,
)
from ..arguments.checks import whole
from ..backend.threads import side_by_side
from ..demo import galaxies, report
from ..for_fits import MAX_LEVEL, Comparison, Process, compare_by, kept_programs
from ..mixtures import summarize
from . import cluster, factors, species
from .answers import seed_of
from .output import canvas, save
from .shell import outliving_pipes

# Each process, with the name of its middle parameter.
PROCESSES: dict[str, tuple[Callable[..., Process | PitmanYor], str | None]] = {
    "gamma": (GammaProcess, "rate"),
    "beta": (BetaProcess, "concentration"),
    "beta-prime": (BetaPrimeProcess, "concentration"),
    "lomax": (LomaxProcess, "rate"),
    "stable": (StableProcess, None),
    "pitman-yor": (PitmanYor, "concentration"),
}
LIKELIHOODS: dict[str, Callable[..., Likelihood]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "negative-binomial": NegativeBinomial,
    "odds-bernoulli": OddsBernoulli,
    "categorical": Categorical,
}
PLAN_HELP = """\
Rank every representation of a process by its cost at the smallest level that keeps the
total-variation error within a tolerance. The cost is the expected number of random variables
in one draw. Runs in float64."""
PLAN_EXAMPLES = """\
examples:
  jaxcrm plan gamma --mass 1 --rate 2 --discount 0.1 --likelihood poisson -n 1000 --tolerance 0.01
  jaxcrm plan gamma --mass 5 --likelihood categorical -n 1e4     (a Dirichlet process mixture)
  jaxcrm plan beta --mass 3 --concentration 2 -n 500 --json      (an Indian buffet)"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.split())}\n")


def _parser() -> _Parser:
    parser = _Parser(prog="jaxcrm", description="Truncated completely random measures on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxcrm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    for module in (cluster, factors, species):
        module.add_to(commands)

    text = "Fit a Dirichlet process mixture to 82 galaxy velocities, and check its level."
    fit = commands.add_parser("demo", help="fit a mixture to the galaxy data", description=text)
    fit.add_argument("--plot", type=Path, metavar="FILE", help="draw the fitted density to FILE")
    fit.add_argument("--draws", type=float, default=600, help="draws in each chain (default 600)")
    fit.add_argument("--seed", type=int, default=0, help="random seed (default 0)")
    fit.set_defaults(run=_demo)

    plan = commands.add_parser(
        "plan",
        help="choose a representation and a level",
        description=PLAN_HELP,
        epilog=PLAN_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = plan.add_argument
    add("process", choices=PROCESSES, help="the process")
    add("--mass", type=float, help="mass, above 0; not for pitman-yor (default 1)")
    add("--rate", type=float, help="rate of gamma and lomax, above 0 (default 1)")
    add("--concentration", type=float, help="of beta, beta-prime, pitman-yor (default 1)")
    add("--discount", type=float, default=0.0, help="in [0, 1); above 0 for stable (default 0)")
    add("--likelihood", choices=LIKELIHOODS, help="categorical normalizes (default: the usual one)")
    add("--failures", type=float, help="failures of negative-binomial, above 0")
    add("-n", type=float, required=True, help="number of observations")
    add("--tolerance", type=float, default=0.01, help="largest error, in (0, 1) (default 0.01)")
    add("--max-level", type=float, default=MAX_LEVEL, help="largest level to try (default 1e6)")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", type=Path, metavar="FILE", help="draw error against cost to FILE")
    plan.set_defaults(run=_plan)
    for command in commands.choices.values():
        text = "do not keep compiled programs in your cache folder, nor use those kept"
        command.add_argument("--no-cache", action="store_true", help=text)
    return parser


def _demo(options: argparse.Namespace) -> None:
    draws = whole("--draws", options.draws, least=20)
    ax = canvas(options.plot)
    result = report.run(seed_of(options), draws)
    if ax is not None:
        fit = summarize(result, galaxies(), model=report.model)
        plotting.plot_density(fit, ax=ax).set(xlabel="velocity (1000 km/s)", title="82 galaxies")
        save(ax, options.plot)


def _process(options: argparse.Namespace) -> Process | PitmanYor:
    kind, middle = PROCESSES[options.process]
    names = [name for name in ("mass", middle) if name in inspect.signature(kind).parameters]
    given = {name: getattr(options, name) for name in ("mass", "rate", "concentration")}
    for name, value in given.items():
        if value is not None and name not in names:
            remedy = f"Use --{middle}." if middle else "Leave it out."
            raise ValueError(f"--{name} does not apply to {options.process}. {remedy}")
    values = {
        name: 1.0 if value is None else value for name, value in given.items() if name in names
    }
    return kind(discount=options.discount, **values)


def _likelihood(options: argparse.Namespace, process: Process | PitmanYor) -> Likelihood:
    if (options.likelihood == "negative-binomial") != (options.failures is not None):
        raise ValueError("--failures and --likelihood negative-binomial must be given together.")
    if options.likelihood is None:
        return process._partner()
    return LIKELIHOODS[options.likelihood](*[options.failures] * (options.failures is not None))


def _as_json(plans: Comparison) -> dict[str, Any]:
    def row(plan: Plan) -> dict[str, Any]:
        representation = plan.representation
        settings = {
            name: getattr(representation, name)
            for name in ("xi", "split")
            if hasattr(representation, name)
        }
        return {**plan._asdict(), "representation": representation._name(), **settings}

    return {
        "plans": [row(plan) for plan in plans],
        "excluded": plans.excluded,
        "compensated": plans.compensated and row(plans.compensated),
    }


def _map_in_threads(function: Callable[[Any], Any], representations: list[Any]) -> list[Any]:
    """Map the function in threads, with a progress bar on a terminal. Compiling leaves Python free,
    so the plans overlap. More threads than cores would only hold up the first, which is longest.
    """
    with tqdm(total=len(representations), desc="representations", leave=False, disable=None) as bar:

        def one(representation: Any) -> Any:
            result = function(representation)
            bar.update()
            return result

        works = [functools.partial(one, member) for member in representations]
        return side_by_side(works, os.cpu_count())


def _plan(options: argparse.Namespace) -> None:
    process = _process(options)
    likelihood = _likelihood(options, process)
    n = whole("-n", options.n, least=1)
    max_level = whole("--max-level", options.max_level, least=1)
    ax = canvas(options.plot)
    with jax.enable_x64():
        plans = compare_by(_map_in_threads, process, likelihood, n, options.tolerance, max_level)
        heading = f"{process!r}, {likelihood!r}, n={n:,}"
        if options.json:
            asked = {"process": repr(process), "likelihood": repr(likelihood), "n": n}
            print(
                json.dumps({**asked, "tolerance": options.tolerance, **_as_json(plans)}, indent=2)
            )
        else:
            print(f"{heading}, tolerance={options.tolerance:g}\n\n{plans}")
        if ax is not None:
            every = plans._every_plan()
            shown: list[Any] = [plan.representation for plan in every] or [process]
            reach = 3 * max([100.0, *(plan.cost for plan in every)])
            floor = options.tolerance / 1000
            plotting.plot_error(shown, likelihood, n, max_cost=reach, min_error=floor, ax=ax)
            ax.plot([plan.cost for plan in every], [plan.error for plan in every], "k.")
            ax.axhline(options.tolerance, color="0.6", linewidth=0.8)
            ax.set_title(heading, fontsize="medium")
            save(ax, options.plot)


def _run(argv: Sequence[str] | None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        with nullcontext() if options.no_cache else kept_programs():
            options.run(options)
    except (ValueError, ArithmeticError, OSError) as error:
        parser.error(str(error))
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        parser.error("There is too little memory for this. Use fewer rows or columns.")


def main(argv: Sequence[str] | None = None) -> None:
    if argv is not None:
        return _run(argv)
    # The command has the process to itself, and JAX need not note each operation's source line.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with outliving_pipes():
        _run(None)
