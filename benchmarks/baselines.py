"""The same constructions in vectorized NumPy and SciPy, as a careful user would write them.

They take the cheapest route to the weights, and do not guard against underflow. Superpositions use
the library's shortcuts too: one Poisson total for each draw, and power-law atoms at constant cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, optimize, special


class Setting(NamedTuple):
    family: str  # "gamma", "beta" or "beta prime"
    mass: float
    a: float  # the rate or the concentration
    d: float
    dtype: type = np.float64
    draws: int = 10_000
    level: int = 100

    @property
    def shape(self) -> tuple[int, int]:
        return self.draws, self.level

    @property
    def c(self) -> float:
        if self.family == "gamma":
            return float(self.mass * self.a ** (1 - self.d) / special.gamma(1 - self.d))
        return float(self.mass / special.beta(1 - self.d, self.a + self.d))

    def density(self, x: np.ndarray) -> np.ndarray:
        """ν in log θ, or in logit θ for the beta process."""
        bend = self.a * (np.exp(x) if self.family == "gamma" else np.logaddexp(0, x))
        return self.c * np.exp(-self.d * x - bend)


Rng = np.random.Generator


def _arrivals(rng: Rng, s: Setting) -> np.ndarray:
    return np.cumsum(rng.standard_exponential(s.shape, s.dtype), axis=-1)


def inverse_levy(rng: Rng, s: Setting) -> np.ndarray:
    """A cubic spline through a table of the tail."""
    arrivals = _arrivals(rng, s)
    top = float(arrivals[:, -1].max())
    low = -5 - (np.log1p(top * s.d / s.c) / s.d if s.d else top / s.c)
    x = np.linspace(np.log(30 / s.a) if s.family == "gamma" else 30 / (s.a + s.d), low, 4096)
    tail = integrate.cumulative_simpson(s.density(x), dx=x[0] - x[1])
    weights = interpolate.CubicSpline(np.log(tail), x[1:])(np.log(arrivals))
    return special.expit(weights) if s.family == "beta" else np.exp(weights)


def brentq_atoms(rng: Rng, s: Setting) -> list[float]:
    """A root search for each atom, on a closed-form tail (for beta, at concentration 2)."""

    def tail(log_weight: float) -> float:
        weight = np.exp(log_weight)
        if s.family == "beta":
            return s.c * (weight - 1 - log_weight)
        z = s.a * weight
        if s.d == 0:
            return s.c * special.exp1(z)
        upper = special.gamma(1 - s.d) * special.gammaincc(1 - s.d, z)
        return s.c * s.a**s.d * (z**-s.d * np.exp(-z) - upper) / s.d

    top = 0.0 if s.family == "beta" else 4.0
    low = -50.0 if s.d else -200.0
    return [
        optimize.brentq(lambda x, u: tail(x) - u, low, top, args=(u,), xtol=1e-10)
        for u in _arrivals(rng, s).ravel()
    ]


def _bondesson_marks(rng: Rng, s: Setting, shape: tuple[int, ...]) -> np.ndarray:
    exponential = rng.standard_exponential(shape, s.dtype)
    if s.family == "gamma":
        return exponential / s.a
    return -np.expm1(exponential / (1 - s.a)) if s.family == "beta" else np.expm1(exponential / s.a)


def bondesson(rng: Rng, s: Setting) -> np.ndarray:
    return _bondesson_marks(rng, s, s.shape) * np.exp(_arrivals(rng, s) / -s.c)


def _marks(
    rng: Rng, s: Setting, shape: tuple[int, ...], rate: np.ndarray | float = 0
) -> np.ndarray:
    if s.family == "gamma":
        return rng.standard_gamma(1 - s.d, shape, s.dtype) / (s.a + rate)
    share = rng.beta(1 - s.d, s.a + s.d + rate, shape)
    return share if s.family == "beta" else share / (1 - share)


def thinning(rng: Rng, s: Setting) -> np.ndarray:
    marks = _marks(rng, s, s.shape)
    offset = s.mass if s.family == "beta prime" else 0
    return marks * (marks * (_arrivals(rng, s) - offset) <= s.mass)


@np.errstate(divide="ignore", invalid="ignore")  # a float32 arrival can be exactly 0
def rejection(rng: Rng, s: Setting) -> np.ndarray:
    u = _arrivals(rng, s) / s.c
    if s.family == "beta":
        weights = (1 + s.d * u) ** (-1 / s.d) if s.d else np.exp(-u)
        chance = (1 - weights) ** (s.a + s.d - 1)
    elif s.d:
        weights = (s.d * u) ** (-1 / s.d)
        chance = np.exp(-s.a * weights) if s.family == "gamma" else (1 + weights) ** -s.a
    else:
        z = 1 / np.expm1(u)
        gamma = s.family == "gamma"
        weights, chance = (z / s.a, (1 + z) * np.exp(-z)) if gamma else (z, (1 + z) ** (1 - s.a))
    return weights * (rng.random(s.shape, s.dtype) <= chance)


def _superpose(rng: Rng, s: Setting, mean: float, atoms: Callable[[int], np.ndarray]) -> np.ndarray:
    """Draw only the atoms that exist, and pad each draw to the longest."""
    counts = rng.poisson(mean, s.draws)
    weights = np.zeros((s.draws, counts.max()), s.dtype)
    weights[np.arange(counts.max()) < counts[:, None]] = atoms(counts.sum())
    return weights


def decoupled_bondesson(rng: Rng, s: Setting) -> np.ndarray:
    def atoms(count: int) -> np.ndarray:
        times = rng.standard_gamma(rng.integers(1, s.level + 1, count), dtype=s.dtype)
        return _bondesson_marks(rng, s, (count,)) * np.exp(times / -s.c)

    return _superpose(rng, s, s.level, atoms)


def size_biased(rng: Rng, s: Setting) -> np.ndarray:
    k = np.arange(s.level + 1)
    if s.family == "gamma":
        ends = (s.a + k) ** s.d / s.d if s.d else np.log(s.a + k)
        means = s.mass * s.a ** (1 - s.d) * np.diff(ends)
    else:
        means = s.c * special.beta(1 - s.d, s.a + s.d + k[:-1])

    def atoms(count: int) -> np.ndarray:
        if s.family != "gamma":
            return _marks(rng, s, (count,), rng.choice(s.level, count, p=means / means.sum()))
        # A gamma atom's rate is continuous, and its whole part gives the round.
        spot = rng.uniform(ends[0], ends[-1], count)
        return _marks(rng, s, (count,), ((s.d * spot) ** (1 / s.d) if s.d else np.exp(spot)) - s.a)

    return _superpose(rng, s, means.sum(), atoms)


def power_law(rng: Rng, s: Setting) -> np.ndarray:
    lag = s.family == "beta"
    rate = {"gamma": s.a, "beta": s.a + s.d, "beta prime": 1.0}[s.family]

    def atoms(count: int) -> np.ndarray:
        gamma = rng.standard_gamma(rng.integers(1 - lag, s.level + 1 - lag, count), dtype=s.dtype)
        if not s.d:
            return _marks(rng, s, (count,)) * np.exp(gamma / -rate)
        shared = rng.standard_gamma(rate / s.d, count, s.dtype)
        return _marks(rng, s, (count,)) * (shared / (shared + gamma)) ** (1 / s.d)

    return _superpose(rng, s, s.mass * s.level * (s.a if s.family == "beta prime" else 1), atoms)


def quadratic_power_law(rng: Rng, s: Setting) -> list[np.ndarray]:
    """The paper's construction for the gamma process: k beta draws for an atom of round k."""
    rounds = []
    for k in range(1, s.level + 1):
        count = rng.poisson(s.mass, s.draws).sum()
        breaks = rng.beta(1 - s.d, s.a + s.d * np.arange(1, k + 1), (count, k))
        marks = rng.standard_gamma(s.a, count) / s.a
        rounds.append(marks * breaks[:, -1] * np.prod(1 - breaks[:, :-1], axis=-1))
    return rounds


def stick_breaking(fractions: np.ndarray, xp: object = np) -> np.ndarray:
    ones = xp.ones_like(fractions[..., :1])
    left = xp.concatenate([ones, xp.cumprod(1 - fractions, axis=-1)], axis=-1)
    return xp.concatenate([fractions, ones], axis=-1) * left
