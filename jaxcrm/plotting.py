"""Plots on matplotlib axes. Matplotlib comes with the `plot` extra."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from . import Atoms, Likelihood, expected_cost, factors, truncation_error
from .arguments.checks import instance, scalar
from .for_fits import Representation, Truncatable, as_representation, first_success
from .mixtures import Fit
from .mixtures.families.gaps import from_neighbours
from .mixtures.summaries.view import view_of
from .species import Survey
from .tables.columns import REAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = [
    "plot_clusters",
    "plot_coclustering",
    "plot_density",
    "plot_error",
    "plot_factors",
    "plot_measure",
    "plot_species",
    "plot_traits",
    "plot_usage",
]

# A representation has one style in every plot. Curves often coincide, hence the dashes.
_STYLES = {
    "InverseLevy": ("C0", "-"),
    "Exchangeable": ("C0", ":"),
    "Compensated": ("C9", "-"),
    "Bondesson": ("C1", "-"),
    "Thinning": ("C2", "-"),
    "Rejection": ("C3", "--"),
    "DecoupledBondesson": ("C4", "-."),
    "SizeBiased": ("C5", "-."),
    "PowerLaw": ("C6", "-."),
}
_POINTS = 32
# An axis shows at most so many names.
_NAMES = 50
# Matplotlib has this many colours before it repeats them.
_COLOURS = 10


def _height(lines: int) -> float:
    """The height in inches of a figure with room for this many lines of names."""
    return max(4.8, 1.5 + 0.25 * lines)


def _axes(ax: "Axes | None", lines: int = 0) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from None
    return pyplot.subplots(figsize=(6.4, _height(lines)), layout="constrained")[1]


def _as_text(name: object) -> str:
    """A name with its dollar signs escaped, as Matplotlib would read what is between two as a
    formula."""
    return str(name).replace("$", r"\$")


def _levels(representation: Representation, max_cost: float) -> np.ndarray:
    def spare(level: int) -> float:
        return max_cost - float(expected_cost(representation, level))

    return np.round(np.geomspace(1, first_success(spare, 2**24) or 2**24, _POINTS))


def plot_error(
    representations: Iterable[Truncatable] | Mapping[str, Truncatable],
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
        representation = as_representation(value)
        levels = _levels(representation, max_cost)
        kind = representation._name()
        colour, line = (None, ":") if kind in seen else _STYLES.get(kind, (None, "-"))
        seen.add(kind)
        errors = np.maximum(
            np.asarray(truncation_error(representation, likelihood, n, levels)), min_error**2
        )
        name = label if labelled else representation._label()
        ax.loglog(
            expected_cost(representation, levels), errors, color=colour, linestyle=line, label=name
        )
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


def plot_density(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the data and the mean density: with a 90% band, or for two columns as contours."""
    data = instance("fit", fit, Fit, "the Fit of jaxcrm.mixtures")._draws.data
    columns, y = data.schema.columns, data.schema.as_given(data.table.rows)
    if (
        len(columns) > 2
        or data.schema.unused
        or not all(x.kind == REAL or x.coded_by_numbers for x in columns)
    ):
        raise ValueError(
            f"fit must have one or two columns of numbers, got {len(columns)} columns. Use "
            "plot_clusters."
        )
    y = y[~np.isnan(y).any(1)] if not np.isnan(y).any(1).all() else from_neighbours(y)
    ax = _axes(ax)
    margin = 0.12 * np.where(np.ptp(y, axis=0) > 0, np.ptp(y, axis=0), 10)
    whole = fit._draws.discrete
    grids = np.linspace(y.min(0) - margin, y.max(0) + margin, 250 if y.shape[1] == 1 else 60).T
    axes = [
        np.array(column.labels)
        if column.labels
        else np.unique(np.round(grid).clip(x.min(), x.max()))
        if whole
        else grid
        for column, grid, x in zip(columns, grids, y.T, strict=True)
    ]
    if data.schema.named:
        ax.set(
            **{
                f"{axis}label": _as_text(member.name)
                for axis, member in zip("xy", columns, strict=False)
            }
        )
    if y.shape[1] == 2:
        plane = np.stack(np.meshgrid(*axes), axis=-1)
        heights = np.exp(fit.log_density(plane.reshape(-1, 2))).reshape(plane.shape[:2])
        ax.contourf(*axes, heights, levels=10, cmap="Blues")
        ax.plot(*y.T, "k.", markersize=2)
        return ax
    low, mean, high = fit.density_band(axes[0])
    bins = int(np.clip(3 * len(y) ** 0.5, 1, 100))
    width = np.ptp(y) // bins + 1
    edges = np.arange(y.min() - 0.5, y.max() + width + 0.5, width).tolist() if whole else bins
    ax.hist(y[:, 0], bins=edges, density=True, color="0.85", label="data")
    ax.fill_between(axes[0], low, high, alpha=0.3, linewidth=0, label="90% band")
    ax.plot(axes[0], mean, label="posterior mean")
    ax.set(ylabel="density")
    ax.legend()
    return ax


def plot_clusters(fit: Fit, *, doubt: float = 0.2, ax: "Axes | None" = None) -> "Axes":
    """Draw the rows of a table of any width, coloured by `Fit.partition`, with gaps filled in.

    Unless it has just one or two real columns, the axes are the two blends of standardized columns
    that part the clusters best, and are named by their largest terms.

    Args:
        doubt: A row is ringed if its chance of another cluster is above this.
    """
    view = view_of(instance("fit", fit, Fit, "the Fit of jaxcrm.mixtures"))
    ax, sizes = _axes(ax), np.bincount(view.labels)
    x, y = view.points.T
    for label, size in enumerate(sizes[:_COLOURS]):
        members = view.labels == label
        ax.scatter(x[members], y[members], s=12, label=f"{label}: {size:,} rows")
    if (rest := view.labels >= _COLOURS).any():
        name = f"{len(sizes) - _COLOURS} smaller"
        ax.scatter(x[rest], y[rest], s=12, color="0.2", marker="x", label=name)
    ringed = 1 - view.chances > scalar("doubt", doubt, "it picks points")
    ax.scatter(
        x[ringed],
        y[ringed],
        s=55,
        facecolors="none",
        edgecolors="k",
        linewidths=0.7,
        label="in doubt",
    )
    ax.set_xlabel(_as_text(view.names[0]), fontsize="small")
    ax.set_ylabel(_as_text(view.names[1]), fontsize="small")
    ax.legend(fontsize="small")
    return ax


def plot_coclustering(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the chance that two points share a cluster, in the order of `Fit.partition`."""
    pairs = instance("fit", fit, Fit, "the Fit of jaxcrm.mixtures").coclustering()
    ax = _axes(ax)
    order = np.lexsort((-pairs.sum(0), fit.partition()))
    image = ax.imshow(pairs[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="chance of one cluster")
    ax.set(xlabel="point, by cluster", ylabel="point, by cluster")
    return ax


def plot_species(
    surveys: Survey | Iterable[Survey] | Mapping[str, Survey],
    *,
    up_to: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw species against sample size: solid up to the observed sample, which is a dot, and dashed
    beyond it, with 95% intervals.

    Args:
        surveys: One, several, or a dict of them by label.
        up_to: The largest size. The default is three times the largest survey's.
    """
    several = surveys if isinstance(surveys, Iterable) else [surveys]
    named = dict(several) if isinstance(several, Mapping) else dict(enumerate(several, 1))
    kinds = {
        instance("surveys", survey, Survey, "from species.fit")._sample.in_units
        for survey in named.values()
    }
    if len(kinds) != 1:
        raise ValueError(
            "surveys must be one or more, all of individuals or all of sampling units."
        )
    end = 3 * max(survey.size for survey in named.values()) if up_to is None else up_to
    ax = _axes(ax)
    lines = []
    steps = np.linspace(0, 1, _POINTS) ** 2
    for survey in named.values():
        reach = min(survey.size, end)
        below = reach * steps
        beyond = reach + (end - reach) * steps
        lines += ax.plot(below, survey.expected(below))
        colour = lines[-1].get_color()
        sizes = np.append(below, beyond)
        ax.plot(
            beyond, survey.expected(beyond), "--", survey.size, survey.observed, "o", color=colour
        )
        ax.fill_between(sizes, *survey.interval(sizes), color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="sampling units" if kinds.pop() else "individuals", ylabel="species")
    ax.set(xlim=(0, end), ylim=(0, None))
    if not isinstance(surveys, Survey):
        ax.legend(lines, map(_as_text, named))
    return ax


def _name_ticks(axis: "Axis", names: Any) -> None:
    if names is not None:
        step = -(-len(names) // _NAMES)
        axis.set_ticks(range(0, len(names), step), map(_as_text, names[::step]), size="x-small")
        axis.set_tick_params(labelrotation=90)


def plot_factors(fit: factors.Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw each factor as a row of bars, scaled to their range, with the largest factor on top."""
    stored = instance("fit", fit, factors.Fit, "from factors.fit")._stored
    ax = _axes(ax, len(stored.names))
    edges = np.arange(stored.data.width + 1) - 0.5
    for k, profile in enumerate(stored.profiles()):
        ax.stairs(0.9 * profile / np.ptp(np.append(profile, 0)) - k, edges, baseline=-k, fill=True)
    ax.set_yticks(0.4 - np.arange(len(stored.names)), map(_as_text, stored.names))
    ax.set(xlabel="column", xlim=edges[[0, -1]])
    _name_ticks(ax.xaxis, stored.data.names)
    return ax


def _map_usage(fit: factors.Fit, usage: np.ndarray, label: str, ax: "Axes") -> "Axes":
    if usage.size:
        most = np.abs(usage).max()
        colours, least = ("RdBu_r", -most) if usage.min() < 0 else ("Reds", 0)
        image = ax.imshow(usage.T, colours, aspect="auto", vmin=least, vmax=most)
        ax.figure.colorbar(image, ax=ax, label=label)
    ax.set_yticks(range(usage.shape[1]), map(_as_text, fit._stored.names))
    ax.set(xlabel="row")
    _name_ticks(ax.xaxis, fit._stored.data.rows)
    return ax


def plot_usage(fit: factors.Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw a row's shares of the factors as a stacked bar. Rows are grouped by their largest.
    Real factors, and more than 20 of any kind, get a map instead, with the rows in their order."""
    usage = instance("fit", fit, factors.Fit, "from factors.fit")._usage()
    ax = _axes(ax, usage.shape[1])
    if isinstance(fit._stored.model.cells, factors.Real):
        return _map_usage(fit, usage, "usage", ax)
    shares = usage / np.maximum(usage.sum(1, keepdims=True), 1e-300)
    if usage.shape[1] > 2 * _COLOURS:
        return _map_usage(fit, shares, "share of the row's counts", ax)
    order = np.lexsort((-shares.max(1), shares.argmax(1)))
    stored = fit._stored
    edges = np.arange(len(order) + 1) - 0.5
    heights = shares[np.append(order, order[-1])].T
    layers = ax.stackplot(edges, heights, step="post", linewidth=0)
    for layer in layers[_COLOURS:]:
        layer.set_alpha(0.5)
    ax.legend(layers, map(_as_text, stored.names), loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="row", ylabel="share of its counts", xlim=edges[[0, -1]], ylim=(0, 1))
    _name_ticks(ax.xaxis, stored.data.rows and [stored.data.rows[i] for i in order])
    return ax
