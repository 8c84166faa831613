"""The form in which `infer` samples a model: the library's weights, by their latent variables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro import handlers
from numpyro.distributions import Distribution

from ..distributions import CRMReparam
from ..distributions.sites import TraceSite, is_latent, unwrapped
from ..distributions.truncated import Truncated
from ..representations.compensated import Compensated
from .continuation import StickWeights, weights_behind


class _Compensating(CRMReparam):
    """`CRMReparam` that compensates the truncation of a bare process, as that needs the fewest
    slots."""

    def _source(self, law: Distribution) -> Distribution:
        law = super()._source(law)
        if isinstance(law, Truncated) and law._of_process:
            return type(law)(Compensated(law.representation.process), law.level)
        return law


def _has_latents(site: TraceSite) -> bool:
    """Whether a site holds the library's weights, in a form that `CRMReparam` can take and has not
    yet seen."""
    behind = weights_behind(site["name"], unwrapped(site)[0]) if is_latent(site) else None
    return (
        behind is not None and behind[0] == site["name"] and not isinstance(behind[1], StickWeights)
    )


def _as_infer_does(site: TraceSite) -> CRMReparam | None:
    return _Compensating() if _has_latents(site) else None


def standardized(model: Callable[..., Any]) -> Callable[..., Any]:
    return handlers.reparam(model, _as_infer_does)


def as_fitted(model: Callable[..., Any], draws: Mapping[str, Any]) -> Callable[..., Any]:
    """The model with its weights reparametrized where the draws show that they were, and in the
    same way."""

    def config(site: TraceSite) -> CRMReparam | None:
        name = site["name"]
        if not (_has_latents(site) and {f"{name}_last", f"{name}_log_gaps"} & draws.keys()):
            return None
        # A compensated draw has an arrival for every slot, and a plain one for all but the last.
        arrivals = np.shape(draws.get(f"{name}_arrivals", 0))[-1:]
        return _Compensating() if arrivals == site["fn"].shape()[-1:] else CRMReparam()

    return handlers.reparam(model, config)
