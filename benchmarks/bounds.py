"""Quadrature and Monte Carlo against SciPy and NumPy."""

import math
import subprocess
import sys
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

import jaxcrm as crm

from .timing import duration, header, once, race, row, times

RATE = 2.0
ACCURACY = 1e-8


def _quad_inverse_levy(n: float, mass: float, level: float) -> float:
    c = mass * RATE

    def integrand(x: float) -> float:
        weight = math.exp(x)
        dropped = special.gammainc(level, c * special.exp1(RATE * weight))
        return -dropped * math.expm1(-n * weight) * c * math.exp(-RATE * weight)

    return integrate.quad(integrand, -level - 50, 3, epsabs=0, epsrel=ACCURACY, limit=200)[0]


def _quad_bondesson(n: float, mass: float, level: float) -> float:
    """The general double integral, as the library does it; the gamma process has a shortcut."""
    c = mass * RATE

    def given(time: float) -> float:
        def inner(x: float) -> float:
            return -math.expm1(-n * math.exp(x - time / c)) * c * math.exp(-RATE * math.exp(x))

        density = math.exp((level - 1) * math.log(time) - time - math.lgamma(level))
        return density * integrate.quad(inner, -40, 3, epsabs=0, epsrel=ACCURACY)[0]

    return integrate.quad(given, 0, 2 * level + 40, epsabs=0, epsrel=ACCURACY)[0]


def batches() -> None:
    columns = ["jaxcrm", "`quad`", "speed-up", "largest gap"]
    header("1,000 exact bounds, gamma-Poisson", ["batch", *columns])
    rng = np.random.default_rng(0)
    levels, masses = rng.uniform(1, 100, 1000), rng.uniform(0.5, 5, 1000)
    for name, n, mass in (
        ("levels and masses", 100, masses),
        ("levels and masses, n = 1e9", 1e9, masses),
        ("levels alone", 100, 1.0),
        ("levels alone, n = 1e9", 1e9, 1.0),
    ):
        _batch(f"InverseLevy, {name}", crm.InverseLevy, _quad_inverse_levy, 1000, n, mass, levels)
    denser = rng.uniform(1, 100, 10_000)
    _batch(
        "InverseLevy, 10,000 levels alone",
        crm.InverseLevy,
        _quad_inverse_levy,
        1000,
        100,
        1.0,
        denser,
    )
    _batch("Bondesson, levels and masses", crm.Bondesson, _quad_bondesson, 50, 100, masses, levels)


def _batch(
    name: str, kind: type, quad: Callable, count: int, n: float, mass: ArrayLike, levels: np.ndarray
) -> None:
    def ours() -> jax.Array:
        return crm.bound(kind(crm.GammaProcess(mass, RATE)), crm.Poisson(), n, levels)

    def theirs() -> list[float]:
        return [quad(n, *pair) for pair in list(np.broadcast(mass, levels))[:count]]

    fast, slow = race(ours, theirs)
    slow, gap = slow * len(levels) / count, np.max(np.abs(ours()[:count] / np.array(theirs()) - 1))
    label = duration(slow) + (f", scaled from {count}" if count < len(levels) else "")
    row(name, duration(fast), label, times(slow / fast), f"{gap:.0e}")


_PEAK_MEMORY = """
import pathlib, time, jax, jaxcrm as crm
jax.config.update("jax_enable_x64", True)
question = crm.GammaProcess(1, 2), crm.Poisson(), 5, 40
crm.estimate_bound(jax.random.key(0), *question, draws=2)
start = time.perf_counter()
estimate = crm.estimate_bound(jax.random.key(0), *question, draws={})
seconds, status = time.perf_counter() - start, pathlib.Path("/proc/self/status").read_text()
print(seconds, status.split("VmHWM:")[1].split()[0], *estimate)
"""


def _dropped_use(rng: np.random.Generator, level: int, draws: int) -> np.ndarray:
    """Σ (1 - π^N) over the next 20 atoms of a gamma(1, 1) Bondesson series: all but 1e-6 of B."""
    arrivals = rng.standard_gamma(level, (draws, 1)) + rng.standard_exponential((draws, 20)).cumsum(
        -1
    )
    return -np.expm1(-rng.standard_exponential((draws, 20)) * np.exp(-arrivals)).sum(-1)


def _conditional_use(rng: np.random.Generator, level: int, draws: int) -> np.ndarray:
    """The same, with all but Γ_K integrated out by hand, which only the gamma process allows."""
    return np.log1p(np.exp(-rng.standard_gamma(level, draws)))


def monte_carlo() -> None:
    level, key, rng = 20, jax.random.key(0), np.random.default_rng(0)
    question = (crm.Bondesson(crm.GammaProcess(1, 1)), crm.Poisson(), 1, level)
    exact = float(crm.bound(*question))
    first = once(lambda: crm.estimate_bound(key, *question, draws=2048))
    assert crm.estimate_bound(key, *question, draws=2048).stderr < 0.01 * exact
    (ours,) = race(lambda: crm.estimate_bound(key, *question, draws=2048), rounds=30)
    header(f"A 1% standard error at B = {exact:.2g}", ["method", "draws", "time", "over jaxcrm"])
    row("`estimate_bound`", "2,048", f"{duration(ours)} (first call {duration(first)})", "")

    # A sample understates the variance of a rare event, so these come from the exact moments.
    def moment(function: object) -> float:
        def integrand(u: float) -> float:
            return function(math.exp(-u)) * math.exp(
                (level - 1) * math.log(u) - u - math.lgamma(level)
            )

        return integrate.quad(integrand, 0, 100, epsabs=0)[0]

    conditional = moment(lambda s: math.log1p(s) ** 2)
    simulated = conditional + moment(lambda s: 2 * math.log1p(s) - math.log1p(2 * s))
    for name, draw, second in (
        ("NumPy, simulating the dropped atoms", _dropped_use, simulated),
        ("NumPy, averaging a closed form over Γ_K", _conditional_use, conditional),
    ):
        needed = (second / exact**2 - 1) / 0.01**2
        seconds = race(lambda draw=draw: draw(rng, level, 100_000))[0] * needed / 100_000
        row(name, f"{needed:.2g}", f"{duration(seconds)}, extrapolated", times(seconds / ours))

    header("Memory of `estimate_bound`", ["draws", "time", "peak of the process", "relative error"])
    for draws in (10**6, 10**8):
        output = subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY.format(draws)])
        seconds, kilobytes, value, stderr = map(float, output.split())
        row(
            f"{draws:.0e}", duration(seconds), f"{kilobytes / 1024:.0f} MB", f"{stderr / value:.1e}"
        )
