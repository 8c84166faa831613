"""What a sample says of other sizes."""

import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.special import ndtri

from ..arguments import checks
from ..numerics.quantiles import least_whole, poisson_quantile
from ..reporting.text import text_table
from .sample import Sample
from .tabulated import FURTHEST, expected_new, unseen_atoms

# A curve has levelled off if all the unseen species are at most this many times those it has found.
LEVELLED = 1.25


class Survey:
    """The species of samples of any size, from `fit`. Print it for a summary.

    A size counts individuals, or sampling units if the counts were of presence.

    Attributes:
        size: That of the observed sample.
        observed: The species that it shows.
        weights: Each candidate's posterior chance, by name.
        parameters: For each candidate, its `weight` and the posterior medians of its parameters.
            They are those of a species' rate in one individual or unit.
    """

    def __init__(
        self,
        sample: Sample,
        parameters: dict[str, dict[str, Any]],
        densities: np.ndarray,
        second_opinion: np.ndarray,
        doubt: str | None,
    ) -> None:
        self.size, self.observed, self.parameters = sample.size, sample.observed, parameters
        self._sample = sample
        self._doubt = doubt and str(doubt)
        self._unseen = unseen_atoms(densities)
        self._second = unseen_atoms(second_opinion)
        self.weights = {name: fitted["weight"] for name, fitted in parameters.items()}

    def _sizes(self, size: ArrayLike) -> np.ndarray:
        checks.concrete("size", size, "a survey works on the host")
        sizes = np.asarray(checks.at_least_zero("size", size))
        if np.any(sizes > FURTHEST * self.size):
            raise ValueError(
                f"size must be at most {FURTHEST:g} times the sample's, got "
                f"{checks.show(size)}. For all the species, see richness."
            )
        return sizes

    def _new(self, unseen: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The mean number of new species, by size and draw."""
        more = np.maximum(sizes - self.size, 0)
        return np.minimum(expected_new(unseen, more / self.size), self._most(more)[..., None])

    def _most(self, more: np.ndarray) -> np.ndarray:
        """The most new species that a larger sample can have, as an individual is at most one."""
        return np.full_like(more, np.inf) if self._sample.in_units else more

    def _rarefied(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the species in a random part of the sample."""
        sample, sizes = self._sample, np.minimum(sizes, self.size)
        missed, share = sample.missed(sizes), sizes / self.size
        variance = (missed * (1 - missed)) @ sample.species
        if not sample.in_units:  # less what a fixed number of individuals takes away
            covariance = missed @ (sample.counts * sample.species)
            variance -= covariance**2 * share / np.maximum(self.size - sizes, 1)
        return (1 - missed) @ sample.species, np.maximum(variance, 0)

    def expected(self, size: ArrayLike) -> np.ndarray:
        """The mean number of species in a sample of that total size. `size` broadcasts. Up to the
        observed size it is the exact rarefaction: the mean over all parts of the sample."""
        sizes = self._sizes(size)
        return self._rarefied(sizes)[0] + self._new(self._unseen, sizes).mean(-1)

    def _ends(self, means: list[np.ndarray], chance: float) -> np.ndarray:
        """The outer of each opinion's quantiles, of a count that is Poisson given a draw, in
        clumps."""
        clump = self._sample.clumping
        ends = np.round(clump * poisson_quantile(np.stack(means) / clump, chance))
        return ends.min(0) if chance < 0.5 else ends.max(0)

    def interval(self, size: ArrayLike, probability: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """(low, high) for the number of species that such a sample would show. A larger sample
        extends this one, and a smaller one is a random part of it, so at the observed size it is
        a point. It is no interval for a fresh sample, nor for the mean."""
        sizes = self._sizes(size)
        tail = checks.interval_ends(probability)[0]
        (mean, variance) = self._rarefied(sizes)
        new = [self._new(x, sizes) for x in (self._unseen, self._second)]
        reach = -ndtri(tail) * np.sqrt(variance)
        most = self._most(np.maximum(sizes - self.size, 0))
        low = np.clip(np.minimum(np.round(mean - reach), np.floor(mean + 1e-6)), 0, None)
        high = np.minimum(np.maximum(np.round(mean + reach), np.ceil(mean - 1e-6)), self.observed)
        added = (np.minimum(self._ends(new, chance), np.ceil(most)) for chance in (tail, 1 - tail))
        return low + next(added), high + next(added)

    def richness(self, probability: float = 0.95) -> tuple[float, float]:
        """(low, high) for all the species that there are. The lower end is that of a sample 100
        times as large. Unless the curve has all but levelled off by then, the upper end is
        infinite: no sample can rule out species that are rare enough."""
        tail = checks.interval_ends(probability)[0]
        wholes = [x.sum(1) for x in (self._unseen, self._second)]
        seen = [self._new(x, np.array(100.0 * self.size)) for x in (self._unseen, self._second)]
        levelled = [
            np.where(x < LEVELLED * z + 0.1, x, np.inf) for x, z in zip(wholes, seen, strict=True)
        ]
        low = self._ends(seen, tail)
        high = self._ends(levelled, 1 - tail)
        return self.observed + float(low), self.observed + float(high)

    def _coverage_at(self, sizes: np.ndarray) -> np.ndarray:
        """The coverage at these sizes: 1 minus the new species in the next individual or unit, as a
        share of its records."""
        sample, more = self._sample, np.maximum(sizes - self.size, 0)
        beyond = expected_new(self._unseen.mean(0), np.array(1 / self.size), more / self.size)
        left = np.maximum(self.size - sizes, 1)
        within = (
            sample.missed(np.minimum(sizes, self.size)) @ (sample.counts * sample.species) / left
        )
        new = np.where(sizes < self.size, within, beyond)
        return np.maximum(1 - new * self.size / sample.records, 0)

    @property
    def coverage(self) -> float:
        """The chance that the next individual, or presence, is of a species already seen."""
        return float(self._coverage_at(np.array(float(self.size))))

    def size_for(self, coverage: ArrayLike) -> np.ndarray:
        """The least size whose expected coverage is this. `coverage` broadcasts. It is infinite if
        that takes over 1e15 times the observed size."""
        wanted = np.asarray(checks.numbers("coverage", coverage))
        if not np.all((wanted >= 0) & (wanted < 1)):
            raise ValueError(
                f"coverage must be at least 0 and under 1, such as 0.99, got "
                f"{checks.show(coverage)}."
            )
        beyond = wanted >= self.coverage
        furthest = FURTHEST * self.size
        low = np.where(beyond, self.size, 0) - 1.0
        high = np.where(beyond, furthest, self.size)
        for _ in range(math.ceil(math.log(FURTHEST, 1000))):  # first to within a factor of 1,000
            nearer = beyond & (self._coverage_at(high / 1000) >= wanted) & (high / 1000 > self.size)
            high = np.where(nearer, np.ceil(high / 1000), high)
        sizes = least_whole(lambda sizes: self._coverage_at(sizes) >= wanted, low, high)
        return np.where(self._coverage_at(high) >= wanted, sizes, np.inf)[()]

    def __repr__(self) -> str:
        sample = self._sample
        kind = "units" if self._sample.in_units else "individuals"
        once, twice = (sample.species[sample.counts == k].sum() for k in (1, 2))
        ranked = sorted(self.weights.items(), key=lambda pair: -pair[1])
        lines = [
            f"Survey of {self.size:,} {kind}: {self.observed:,} species, {once:,.0f} seen once and "
            f"{twice:,.0f} twice; coverage {self.coverage:.4g}",
            "Candidates: " + ", ".join(f"{name} {weight:.2f}" for name, weight in ranked),
            "",
            self._forecasts(kind),
        ]
        if self._doubt:
            lines += ["", f"Warning: {self._doubt}"]
        return "\n".join(lines)

    def _forecasts(self, kind: str) -> str:
        """A table of the species at twice and ten times the sample's size, and in all."""
        sizes = (2 * self.size, 10 * self.size)
        intervals = ["{:,.0f} to {:,.0f}".format(*self.interval(size)) for size in sizes]
        least, most = self.richness()
        end = "or more" if most == math.inf else f"to {most:,.0f}"
        columns = {
            kind: [f"{size:,}" for size in sizes] + ["all"],
            "species": [f"{self.expected(size):,.1f}" for size in sizes] + [""],
            "95% interval": [*intervals, f"{least:,.0f} {end}"],
        }
        return text_table(columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle. One from version 0.3 has one opinion, and no parameters but weights."""
        weights = {name: {"weight": x} for name, x in state["weights"].items()}
        vars(self).update({"parameters": weights, "_second": state["_unseen"]} | state)
