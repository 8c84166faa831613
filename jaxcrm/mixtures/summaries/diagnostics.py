"""Whether the chains agree."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

# Above this R-hat, the chains are said to disagree.
R_HAT_LIMIT = 1.05


def r_hat(x: np.ndarray) -> float:
    """Split R-hat of draws by chain."""
    if x.shape[1] < 4:
        return np.nan
    with np.errstate(all="ignore"):
        value = split_gelman_rubin(np.asarray(x, float)) if np.ptp(x) else 1.0
    return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))


def diagnose(x: np.ndarray) -> tuple[float, float]:
    """The effective number of draws, and split R-hat."""
    if x.shape[1] < 4:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        return float(effective_sample_size(np.asarray(x, float)) if np.ptp(x) else x.size), r_hat(x)


def disagreement(quantities: dict[str, np.ndarray]) -> str | None:
    r_hats = {name: r_hat(x) for name, x in quantities.items()}
    if not (names := [name for name, value in r_hats.items() if value > R_HAT_LIMIT]):
        return None
    return (
        f"The chains disagree on {', '.join(names)} (R-hat {max(r_hats[x] for x in names):.2f}), "
        "so this may not be the posterior. Run them for longer."
    )
