"""Normalized estimates and first gradients, beside an earlier commit and beside plain races."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcrm as crm

from .timing import duration, header, race, row, times
from .waits import ROOT, checked_out, run_in

EARLIER = "c901a3a"  # version 0.4
KINDS = ("Bondesson", "InverseLevy", "Thinning", "Rejection")
KINDS += ("DecoupledBondesson", "SizeBiased", "PowerLaw", "Compensated")
START = """
import time, jax, jaxcrm as crm
def own(mass):
    return crm.{kind}(crm.GammaProcess(mass, 2, 0 if "Bondesson" in "{kind}" else 0.25))
def timed(function):
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start
key = jax.random.key(0)
"""
# Prints the seconds of a first call, and then those that a standard error of 0.1% takes.
ESTIMATE = """
run = lambda draws: lambda: crm.{function}(key, own(1), crm.Categorical(), 5, 20, draws=draws)
first, ((value, stderr), seconds) = timed(run(2048))[1], timed(run(50_000))
print(first, seconds * (stderr / value / 1e-3) ** 2)
"""
GRADIENT = """
slopes = jax.grad(lambda m, k: crm.log_bound(own(m), crm.{likelihood}(), 100, k), (0, 1))
print(timed(lambda: slopes(1.0, 20.0))[1])
"""


def _beside(earlier: str, script: str, **names: str) -> list[str]:
    """Each time that the script prints, and its share of the earlier one."""
    outputs = [run_in(own, "-c", (START + script).format(**names))[1] for own in (ROOT, earlier)]
    now, before = (np.array(output.split()).astype(float) for output in outputs)
    return [cell for a, b in zip(now, before, strict=True) for cell in (duration(a), times(a / b))]


def estimates() -> None:
    columns = ["first call", "share", "to a standard error of 0.1%", "share"]
    header(f"Normalized estimates at level 20, as shares of {EARLIER}", ["estimate", *columns])
    with checked_out(EARLIER) as earlier:
        for function in ("estimate_bound", "miss_probability"):
            for kind in KINDS:
                row(
                    f"{function}, {kind}", *_beside(earlier, ESTIMATE, kind=kind, function=function)
                )


def first_gradients() -> None:
    header(f"First gradients of exact bounds, as shares of {EARLIER}", ["bound", "time", "share"])
    with checked_out(EARLIER) as earlier:
        for likelihood in ("Poisson", "Categorical"):
            for kind in ("Bondesson", "InverseLevy", "SizeBiased", "Compensated"):
                cells = _beside(earlier, GRADIENT, kind=kind, likelihood=likelihood)
                row(f"{kind}, {likelihood}", *cells)


def _plain_race(exponentials: Any, level: int, c: float, xp: Any) -> Any:
    """The chance that the Gumbel-max winner is a dropped atom, given a gamma Bondesson series."""
    weights = exponentials[0] * xp.exp(-xp.cumsum(exponentials[1], axis=-1) / c)
    return weights[:, level:].sum(-1) / weights.sum(-1)


def plain_races() -> None:
    c, draws, key, rng = 2.0, 50_000, jax.random.key(0), np.random.default_rng(0)
    header("A standard error of 1%", ["bound", "`estimate_bound`", "NumPy over it", "JAX over it"])
    for level in (10, 20, 68):
        shape = (2, draws, level + 15)  # the atoms after these hold 0.2% of the bound
        question = crm.Bondesson(crm.GammaProcess(1, c)), crm.Categorical(), 1, level
        plain = functools.partial(_plain_race, level=level, c=c)
        by_jax = jax.jit(lambda key, s=shape, f=plain: f(jax.random.exponential(key, s), xp=jnp))
        ours = functools.partial(crm.estimate_bound, key, *question, draws=draws)
        seconds = race(
            ours,
            lambda s=shape, f=plain: f(rng.standard_exponential(s), xp=np),
            functools.partial(by_jax, key),
        )
        # A sample understates the variance of a rare event. The share is exp(-Γ_K / c) in law.
        mean, square = ((c / (c + power)) ** level for power in (1, 2))
        own = seconds[0] * float(ours().stderr / mean) ** 2 / 1e-4
        others = [x / draws * (square / mean**2 - 1) / 1e-4 for x in seconds[1:]]
        row(f"{mean:.1e}", duration(own), *(times(x / own) for x in others))
