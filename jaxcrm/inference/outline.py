"""A model's sites, how they grow with the level, and whether that can be judged."""

import functools
import inspect
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from ..distributions import LikelihoodProcess
from ..distributions.rows import has_counts
from ..distributions.sites import TraceSite, is_latent, unwrapped
from ..numerics.variates import Shape
from .continuation import Group, weights_behind

BoundModel = Callable[[], Any]


class Entry(NamedTuple):
    """What is known of a site before any value is."""

    shape: Shape
    depth: int  # of its plates
    rows: int = 1  # of an observed site's data
    latent: bool = False
    discrete: bool = False
    largest: int | None = None  # of a discrete site's values
    enumerated: bool = False  # whether the model asks for that
    is_row: bool = False  # whether it has a `LikelihoodProcess`'s count for each slot
    in_plates: bool = True  # whether each of its axes is a plate
    joint: Shape = ()  # the shape of the entries that are not independent
    fixed: bool = False  # whether it got its value out of reach, as inside `scan`
    weights: str | None = None  # the name of the library's weights that it stands for
    is_cut: bool = False  # whether those are a truncation
    refusal: str | None = None

    def dtype(self) -> np.dtype:
        return jnp.result_type(int if self.discrete else float)


Outline = dict[str, Entry]


def cannot_judge(name: str, reason: str) -> ValueError:
    return ValueError(f"The level cannot be checked at the site {name!r}: {reason}.")


def takes_a_level(model: Callable[..., Any]) -> bool:
    parameters = inspect.signature(model).parameters
    return "level" in parameters or any(x.kind is x.VAR_KEYWORD for x in parameters.values())


def zeros_for(site: TraceSite) -> Array:
    shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    return jnp.zeros(shape, int if site["fn"].support.is_discrete else float)


def by_entry(law: Distribution) -> Distribution:
    """The same law, with the slots of a row of counts as a batch axis."""
    if isinstance(law, LikelihoodProcess) and law.event_shape:
        return LikelihoodProcess(law.likelihood, law.log_weights, per_slot=True)
    return law


def _largest_value(support: Any) -> int | None:
    largest = getattr(getattr(support, "base_constraint", support), "upper_bound", None)
    return int(largest) if isinstance(largest, int | np.integer) else None


def _entry(site: TraceSite) -> Entry:
    if site["type"] == "deterministic":
        return Entry(getattr(site["value"], "shape", ()), 0)
    shape = np.shape(site["value"])
    plates = {frame.dim for frame in site["cond_indep_stack"]}
    depth = -min(plates, default=0)
    if not is_latent(site):
        return Entry(shape, depth, max((*shape[:1], 1)))
    law, masks = unwrapped({**site, "scale": None})
    discrete = site["fn"].support.is_discrete
    entry = Entry(
        shape,
        depth,
        latent=True,
        discrete=discrete,
        largest=_largest_value(law.support) if discrete else None,
        enumerated=site["infer"].get("enumerate") == "parallel",
        is_row=isinstance(law, LikelihoodProcess) and has_counts(site),
        in_plates=not site["fn"].event_shape and plates >= set(range(-len(shape), 0)),
        joint=by_entry(law).event_shape,
        fixed=site["infer"]["fixed"],
        refusal="it is masked, so new slots have no prior" if masks else None,
    )
    if (found := weights_behind(site["name"], law)) is None:
        return entry
    name, kind = found
    refusal = entry.refusal or kind.refusal()
    return entry._replace(weights=name, is_cut=not isinstance(kind, Group), refusal=refusal)


def _refuse_what_is_not_a_posterior(site: TraceSite) -> None:
    name = site["name"]
    if site["type"] == "param" and site["value"] is None:
        raise ValueError(
            f"The model has the parameter {name!r}, which draws do not set. Give it a prior, or "
            "fix it with numpyro.handlers.substitute(model, params)."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {name!r} takes a subsample. Pass arguments under which the model uses all "
            "of the data."
        )


def outline_of(model: BoundModel) -> Outline:
    """An `Entry` for each site of the model. Nothing is computed: the model is only traced."""
    outline: Outline = {}

    def value_for(site: TraceSite) -> Array | None:
        _refuse_what_is_not_a_posterior(site)
        return zeros_for(site) if is_latent(site) and site["value"] is None else None

    def trace() -> None:
        noted = handlers.infer_config(model, lambda site: {"fixed": site["value"] is not None})
        sites = handlers.trace(handlers.substitute(noted, substitute_fn=value_for)).get_trace()
        for name, site in sites.items():
            if site["type"] in ("sample", "deterministic"):
                outline[name] = _entry(site)

    jax.eval_shape(trace)
    return outline


def outline_at(model: Callable[..., Any], args: Any, level: int) -> Outline:
    try:
        return outline_of(functools.partial(model, *args, level=level))
    except Exception as error:
        error.add_note(
            f"The model was called with level={level}. It must run at any level; if its data name "
            "their atoms, as a graph names its nodes, use observed_atoms."
        )
        raise


class Growth(NamedTuple):
    """The outlines of one model at its level, and at a higher one."""

    short: Outline
    long: Outline

    def axes(self, name: str) -> tuple[int, ...]:
        """The axes of a site that run over slots."""
        sizes = zip(self.short[name].shape, self.long[name].shape, strict=True)
        return tuple(axis for axis, (old, new) in enumerate(sizes) if old != new)

    def is_label(self, name: str) -> bool:
        """Whether a site's values are slots."""
        return self.short[name].largest != self.long[name].largest

    def truncates(self) -> bool:
        return any(self.axes(name) for name, entry in self.short.items() if entry.latent)

    def weights(self) -> list[str]:
        """The names of the library's weights, in the model's order."""
        return list(dict.fromkeys(x.weights for x in self.short.values() if x.weights))

    def refuse_if_unsuitable(self) -> None:
        if odd := sorted(self.short.keys() ^ self.long.keys()):
            reason = "it exists at one level only. Draw all the slots' variables as one array"
            raise cannot_judge(odd[0], reason)
        for name, entry in self.short.items():
            if entry.latent and (why := self._why_not(name)):
                raise cannot_judge(entry.weights or name, why)

    def _why_not(self, name: str) -> str | None:
        old, new = self.short[name], self.long[name]
        if len(old.shape) != len(new.shape) or np.greater(old.shape, new.shape).any():
            return f"its shape goes from {old.shape} to {new.shape} as the level rises"
        if old.is_cut and not self.axes(old.weights or name):
            return old.refusal or "it does not grow with the model's argument `level`. Pass it that"
        if not (old.weights or self.axes(name)):
            return None
        if old.fixed:
            return "it gets its value inside scan or substitute. Draw it outside"
        if old.joint != new.joint and not old.weights:
            return (
                "its entries depend on each other, so those of new slots cannot be drawn alone. "
                "Build it from independent variables, or for Dirichlet weights use GroupWeights"
            )
        return old.refusal

    def to_sum_out(self, draws: Container[str]) -> "Summed":
        """The discrete sites to sum out: those that a fit left out, and labels, as no draw has the
        label of a new slot."""
        discrete = [name for name, x in self.short.items() if x.discrete and not x.weights]
        names = [name for name in discrete if name not in draws or self.is_label(name)]
        for name in names:
            if name in draws and not self.short[name].in_plates:
                raise cannot_judge(name, "its labels must be summed out. Draw them in plates")
        return Summed.of(self, names)


class Summed(NamedTuple):
    """The discrete sites that NumPyro is to sum out, and how deep the model's plates are."""

    names: frozenset[str]
    depth: int

    @staticmethod
    def of(growth: Growth, names: Iterable[str]) -> "Summed":
        return Summed(frozenset(names), max(entry.depth for entry in growth.short.values()))

    def marked(self, model: BoundModel) -> BoundModel:
        def marks(site: TraceSite) -> dict[str, str]:
            return {"enumerate": "parallel"} if site["name"] in self.names else {}

        return handlers.infer_config(model, marks)
