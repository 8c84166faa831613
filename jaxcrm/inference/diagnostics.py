"""Whether chains agree, by the ranked and folded R-hat of Vehtari and others (2021)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.special import ndtri

from ..reporting.text import text_table

# Above this R-hat, the chains are said to disagree. With fewer draws, nothing can be said.
R_HAT_LIMIT, FEWEST_DRAWS = 1.05, 4
# A run goes on while R-hat is above this. It is under the limit at which a fit warns, as the first
# value to pass a test is a lucky one.
SETTLED = 1.03


class Unconverged(UserWarning):
    """A fit may not be the answer that a longer one would give."""


def default_warmup(draws: int) -> int:
    return max(draws // 2, 200)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """The normal quantiles of the draws' ranks. Ties share their mean rank."""
    _, places, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[places].reshape(x.shape)


def _plain_r_hat(x: np.ndarray) -> float:
    if not np.ptp(x, axis=1).any():
        return np.inf if np.ptp(x) else 1.0
    return float(np.sqrt(1 - 1 / x.shape[1] + x.mean(1).var(ddof=1) / x.var(1, ddof=1).mean()))


def r_hat(x: np.ndarray) -> float:
    """The R-hat of draws by chain. It is large if the chains' halves differ in their centres or
    spreads."""
    if x.shape[1] < FEWEST_DRAWS:
        return np.nan
    half = x.shape[1] // 2
    halves = np.vstack([x[:, :half], x[:, -half:]]).astype(float)
    folded = np.abs(halves - np.median(halves))
    return max(_plain_r_hat(_normal_scores(part)) for part in (halves, folded))


def worst_r_hat(quantities: Mapping[str, np.ndarray]) -> float:
    return float(np.max([r_hat(x) for x in quantities.values()]))


def diagnose(x: np.ndarray) -> tuple[float, float]:
    """The effective number of draws, and R-hat."""
    if x.shape[1] < FEWEST_DRAWS:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        return float(effective_sample_size(np.asarray(x, float)) if np.ptp(x) else x.size), r_hat(x)


def disagreement(quantities: Mapping[str, np.ndarray]) -> str | None:
    """Why the draws may not be the posterior, if there is a sign of that."""
    r_hats = {name: r_hat(x) for name, x in quantities.items()}
    if not (names := [name for name, value in r_hats.items() if not value <= R_HAT_LIMIT]):
        return None
    worst = max(r_hats[name] for name in names)
    how = f"on {', '.join(names)} (R-hat {worst:.2f})"
    if np.isnan(worst):
        how = f"for all that fewer than {FEWEST_DRAWS} draws can show"
    return f"The chains disagree {how}, so this may not be the posterior. Run them for longer."


def table_of(quantities: Mapping[str, np.ndarray]) -> str:
    """The mean, standard deviation, effective number of draws and R-hat of each quantity."""
    diagnostics = [diagnose(x) for x in quantities.values()]
    columns = {
        "quantity": list(quantities),
        "mean": [f"{x.mean():.4g}" for x in quantities.values()],
        "sd": [f"{x.std():.2g}" for x in quantities.values()],
        "ESS": [f"{size:.0f}" for size, _ in diagnostics],
        "R-hat": [f"{value:.3f}" for _, value in diagnostics],
    }
    return text_table(columns)


def for_arviz(**groups: Any) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Run: pip install arviz") from None
    return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)
