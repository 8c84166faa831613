"""Plots on matplotlib axes. Matplotlib comes with the `plot` extra."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ._arguments import instance
from .bounds.costs import expected_cost
from .bounds.exact import truncation_error
from .likelihoods import Likelihood
from .planning.search import first_success
from .processes.base import Process
from .representations.base import Representation
from .representations.inverse_levy import as_representation
from .sampling import Atoms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_error", "plot_measure", "plot_traits"]

# A representation has one style in every plot. Curves often coincide, hence the dashes.
_STYLES = {
    "InverseLevy": ("C0", "-"),
    "Exchangeable": ("C0", ":"),
    "Bondesson": ("C1", "-"),
    "Thinning": ("C2", "-"),
    "Rejection": ("C3", "--"),
    "DecoupledBondesson": ("C4", "-."),
    "SizeBiased": ("C5", "-."),
    "PowerLaw": ("C6", "-."),
}
_POINTS = 32


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def _levels(representation: Representation, max_cost: float) -> np.ndarray:
    def spare(level: int) -> float:
        return max_cost - float(expected_cost(representation, level))

    return np.round(np.geomspace(1, first_success(spare, 2**24) or 2**24, _POINTS))


def plot_error(
    representations: Iterable[Representation | Process] | Mapping[str, Representation | Process],
    likelihood: Likelihood,
    n: float,
    *,
    max_cost: float = 1000.0,
    min_error: float = 1e-8,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `truncation_error` against `expected_cost`, a curve for each representation.

    Args:
        representations: Representations, or a dict of them by label.
        max_cost: The right end of the plot.
        min_error: Its lower end.
    """
    ax = _axes(ax)
    labelled = isinstance(representations, Mapping)
    pairs = (
        representations.items()
        if isinstance(representations, Mapping)
        else enumerate(representations)
    )
    seen = set()
    for label, value in pairs:
        own = as_representation(value)
        levels, kind = _levels(own, max_cost), type(own).__name__
        colour, line = (None, ":") if kind in seen else _STYLES.get(kind, (None, "-"))
        seen.add(kind)
        errors = np.maximum(np.asarray(truncation_error(own, likelihood, n, levels)), min_error**2)
        name = label if labelled else own._label()
        ax.loglog(expected_cost(own, levels), errors, color=colour, linestyle=line, label=name)
    ax.set(xlim=(1, max_cost), ylim=(min_error, 2))
    ax.set(xlabel="expected cost (random variables)", ylabel="truncation error")
    ax.legend(fontsize="small", loc="lower left")
    return ax


def plot_measure(atoms: Atoms, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one measure as stems, at the atoms' locations, or at their slots if they have none."""
    instance("atoms", atoms, Atoms, "the Atoms that sample returns")
    mask = np.asarray(atoms.mask)
    where = (
        np.arange(1, mask.shape[-1] + 1) if atoms.locations is None else np.asarray(atoms.locations)
    )
    if mask.ndim != 1 or where.ndim != 1:
        raise ValueError(
            f"atoms must be one measure with scalar locations, got weights of shape {mask.shape}. "
            "Sample with shape=(), or pick one with jax.tree.map(lambda x: x[0], atoms)."
        )
    ax, weights = _axes(ax), np.asarray(atoms.weights)[mask]
    ax.vlines(where[mask], 0, weights)
    ax.plot(where[mask], weights, "o", markersize=3)
    ax.set(
        xlabel="slot" if atoms.locations is None else "location", ylabel="weight", ylim=(0, None)
    )
    return ax


def plot_traits(traits: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw what `sample_traits` gives for one measure, with its traits in order of first use."""
    counts = np.asarray(traits)
    if counts.ndim == 1:  # the atom indices of Categorical
        counts = (counts[:, None] == np.arange(counts.max(initial=0) + 1)).astype(int)
    if counts.ndim != 2:
        raise ValueError(f"traits must be (n, slots) or (n,) for one measure, got {counts.shape}.")
    used = counts[:, counts.any(axis=0)]
    used = used[:, np.argsort((used > 0).argmax(axis=0), kind="stable")]
    ax, top = _axes(ax), max(used.max(initial=1), 1)
    if used.size:
        image = ax.imshow(used, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
        if top > 1:
            ax.figure.colorbar(image, ax=ax, label="count")
    ax.set(xlabel="trait, in order of first use", ylabel="observation")
    return ax
