"""The sites of a NumPyro model's trace."""

from collections.abc import Mapping
from typing import Any

from numpyro.distributions import (
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    MixtureSameFamily,
)

from ..backend.unstable import mask_of

TraceSite = Mapping[str, Any]


def unwrapped(site: TraceSite) -> tuple[Any, list[tuple[Any, int]]]:
    """The site's own law, and its masks and scale, each with the event axes that follow it."""
    law: Any = site.get("fn")
    scale = site.get("scale")
    factors = [] if scale is None or site["type"] != "sample" else [(scale, law.event_dim)]
    while isinstance(law, ExpandedDistribution | Independent | MaskedDistribution):
        if isinstance(law, MaskedDistribution):
            factors.append((mask_of(law), law.event_dim))
        law = law.base_dist
    return law, factors


def mixture_at(site: TraceSite) -> Any:
    """The `MixtureSameFamily` that the site observes, or None."""
    law = unwrapped(site)[0]
    return law if isinstance(law, MixtureSameFamily) and site["is_observed"] else None


def is_latent(site: TraceSite) -> bool:
    return site["type"] == "sample" and not site["is_observed"]
