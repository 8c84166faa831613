"""What `infer` returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .chains import ChainDraw
from .diagnostics import disagreement, for_arviz, r_hat, table_of
from .outline import Growth
from .rounds import REASONS, Stopped

# Of a site with more entries than this, so many are watched, taken evenly.
MOST_ENTRIES = 1000
# A larger share of divergent draws is a sign that NUTS misses part of the posterior.
MOST_DIVERGENT = 0.01


def _worst_entry(name: str, draws: np.ndarray) -> tuple[str, np.ndarray]:
    flat = draws.reshape(*draws.shape[:2], -1)
    if flat.shape[-1] == 1:
        return name, flat[..., 0]
    entries = np.unique(np.linspace(0, flat.shape[-1] - 1, MOST_ENTRIES).astype(int))
    worst = max(entries, key=lambda entry: r_hat(flat[..., entry]))
    return f"worst {name}", flat[..., worst]


def label_free(draws: ChainDraw, growth: Growth) -> dict[str, np.ndarray]:
    """The quantities that do not depend on the slots' order, by chain and draw. An array is
    represented by the entry on which the chains agree least."""
    found = dict(draws.likelihoods)
    for name, entry in growth.short.items():
        if entry.latent and not (entry.discrete or entry.weights or growth.axes(name)):
            found[name] = draws.sites[name]
    for name in growth.weights():
        if (last := len(growth.short[name].shape) - 1) in growth.axes(name)[:1]:
            found[f"largest {name}"] = draws.sites[name].max(axis=2 + last)
    return dict(_worst_entry(name, x) for name, x in found.items() if x.size)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The draws of `infer`. Print it for the level, its error, and whether the chains agree.

    Attributes:
        level: The level of the draws, or None if the model truncates nothing.
        error: The estimate of `check_level` at that level.
        stopped: "converged", or the limit that came first: "time" or "work".
        kernel: The name of the sampler that it chose, such as "NUTS" or "SlotGibbs".
        divergences: The number of draws at which NUTS diverged.
    """

    level: int | None
    error: float
    stopped: Stopped
    kernel: str
    _tolerance: float
    _sites: Mapping[str, np.ndarray]
    _diverged: np.ndarray
    _watched: Mapping[str, np.ndarray]

    @property
    def divergences(self) -> int:
        return int(self._diverged.sum())

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """The latent and deterministic sites, by draw or by chain and draw, as on `MCMC`."""
        if group_by_chain:
            return dict(self._sites)
        count = self._diverged.size
        return {name: x.reshape(count, *x.shape[2:]) for name, x in self._sites.items()}

    def to_arviz(self) -> Any:
        """The draws and their divergences, for ArviZ. Its R-hat of a slot's site means nothing."""
        statistics = {"diverging": self._diverged}
        return for_arviz(posterior=dict(self._sites), sample_stats=statistics)

    def _doubts(self) -> list[str]:
        doubts = [disagreement(self._watched)]
        if not self.error <= self._tolerance:
            doubts.append(
                f"At level {self.level} the truncation's error is about {self.error:.2g}, above "
                f"the tolerance of {self._tolerance:g}. Start from a higher `level`."
            )
        if self._diverged.mean() > MOST_DIVERGENT:
            doubts.append(
                f"NUTS diverged at {self._diverged.mean():.0%} of the draws, so it may miss part "
                "of the posterior. Reparametrize the model's scales, or tighten their priors."
            )
        return [doubt for doubt in doubts if doubt]

    def __repr__(self) -> str:
        chains, draws = self._diverged.shape
        level = f"Level {self.level}, with an error of about {self.error:.2g}."
        lines = [
            "Nothing is truncated." if self.level is None else level,
            f"Chains: {chains}, of {draws:,} draws each, by {self.kernel}.",
            f"Divergences: {self.divergences}.",
            f"It stopped because {REASONS[self.stopped]}.",
            "",
            table_of(self._watched),
        ]
        return "\n".join(lines + [f"\nWarning: {doubt}" for doubt in self._doubts()])
