"""`summarize`: the draws of a user's own feature model, in terms that ignore the slots' labels."""

import numpy as np
from numpyro.infer import MCMC

from ..arguments.checks import allocatable, instance
from ..distributions.row_moves import BROKEN
from ..distributions.slot_gibbs import SlotGibbs
from ..reporting.caller import warn
from .diagnostics import Unconverged, disagreement, table_of

# The level is said to be too low if this share of the draws leave no slot empty.
FULL = 0.01


class Summary:
    """What `summarize` gives. Print it for a table of means, effective draws and R-hats."""

    def __init__(self, used: np.ndarray, scalars: dict[str, np.ndarray]) -> None:
        self._used = used  # by chain, draw, row and slot
        shares = used.mean(2)
        self._quantities = scalars | {
            "features": np.count_nonzero(shares, axis=-1),
            "features per row": shares.sum(-1),
        }

    @property
    def features(self) -> np.ndarray:
        """The number of slots that any row uses, by chain and draw."""
        return self._quantities["features"]

    def sharing(self) -> np.ndarray:
        """For each pair of rows, the mean number of features that both use."""
        chains, draws, rows, _ = self._used.shape
        allocatable((rows, rows), "Take the rows that you need from mcmc.get_samples().")
        used = np.moveaxis(self._used, 2, 0).reshape(rows, -1).astype(np.float32)
        return used @ used.T / (chains * draws)

    def _doubts(self) -> list[str]:
        doubts = [disagreement(self._quantities)]
        if (full := np.mean(self.features == self._used.shape[-1])) > FULL:
            doubts.append(f"Every slot is in use in {full:.0%} of the draws. Raise the level.")
        return [doubt for doubt in doubts if doubt]

    def __repr__(self) -> str:
        means = ", ".join(f"{x:.1f}" for x in self.features.mean(1))
        lines = [f"Features in each chain: {means}, of {self._used.shape[-1]} slots", ""]
        return "\n".join(
            [*lines, table_of(self._quantities), *map("Warning: {}".format, self._doubts())]
        )


def summarize(mcmc: MCMC, site: str | None = None) -> Summary:
    """Check and sum up a run of `SlotGibbs`. It warns if the chains disagree on the number of
    features, on their use or on a site of one number, or if the slots were too few.

    Args:
        mcmc: An `MCMC` that has run.
        site: The name of the latent `LikelihoodProcess` site, if there are several.
    """
    kernel = instance("mcmc", mcmc, MCMC, "an MCMC that has run").sampler
    sites = instance("mcmc's kernel", kernel, SlotGibbs, "SlotGibbs")._slot_sites
    if len(names := [x for x, counts in sites.items() if counts and site in (None, x)]) != 1:
        raise ValueError(
            f"site must name one latent site of counts, got {site!r}; mcmc has drawn "
            f"{[name for name, counts in sites.items() if counts]}."
        )
    draws = {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    if broken := [name for name in sites if np.any(draws[name] == BROKEN)]:
        raise ValueError(
            f"The rows of {broken[0]!r} are not independent given the other sites, so SlotGibbs "
            "gave no draws. Use DiscreteHMCGibbs."
        )
    counts = draws.pop(names[0])
    used = counts.reshape(*counts.shape[:2], -1, counts.shape[-1]) > 0
    summary = Summary(used, {name: x for name, x in draws.items() if x.ndim == 2})
    for doubt in summary._doubts():
        warn(doubt, Unconverged)
    return summary
