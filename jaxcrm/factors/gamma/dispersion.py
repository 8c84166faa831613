"""A dispersion for each column, shrunk to a common one as far as the data allow.

The columns' log dispersions are normal about some centre. Their spread is learned too, so columns
that are alike cost no more than one dispersion would.
"""

import numpy as np

# The objective is found at the dispersions times these, which gives its slope and its curvature.
STEP = 0.2
NOISE_FACTORS = np.exp([-STEP, 0.0, STEP])
# The spreads to choose from, by their evidence.
SPREADS = np.append(0.0, np.geomspace(0.05, 3.0, 40))


def next_dispersions(
    dispersions: np.ndarray, heights: np.ndarray, limits: tuple[float, float], shared: bool
) -> tuple[np.ndarray, float]:
    """The dispersions after a Newton step, and the log of their prior with its Occam factor.

    `heights` has each column's part of the objective, for each of `NOISE_FACTORS`. If the
    dispersions are `shared`, they stay equal.
    """
    logs, (least, most) = np.log(dispersions), np.log(limits)
    slopes = (heights[2] - heights[0]) / (2 * STEP)
    # Far from its peak the objective is not concave. This keeps a step within a factor of e.
    curvatures = np.maximum(-np.diff(heights, 2, axis=0)[0] / STEP**2, np.abs(slopes) + 1e-9)
    peaks = logs + slopes / curvatures

    variances = SPREADS[: 1 if shared else None, None] ** 2
    weights = 1 / (variances + 1 / curvatures)
    centres = np.sum(weights * peaks, axis=1, keepdims=True) / weights.sum(1, keepdims=True)
    pulls = weights * (peaks - np.clip(centres, least, most))
    occam = -np.log1p(variances * curvatures).sum(1) / 2
    best = np.argmax(occam - np.sum(pulls**2 / weights, axis=1) / 2)

    new = np.clip(centres[best], least, most) + variances[best] * pulls[best]
    log_prior = occam[best] - np.sum(variances[best] * pulls[best] ** 2) / 2
    return np.clip(np.exp(new), *limits), float(log_prior)
