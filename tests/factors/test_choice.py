"""The law of a cell that a matrix gets by default."""

import numpy as np
import pytest

from jaxcrm import factors
from jaxcrm.factors.choice import law_for
from jaxcrm.tables.matrices import read_matrix


def examples():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 10, (200, 1)) * rng.gamma(1, 1, 30)).astype(float)
    stray = counts.copy()
    stray[3, 4] = 2.5
    scores = rng.normal(size=(200, 3)) @ rng.normal(0, 0.6, (3, 30))
    return {
        "counts": (counts, factors.Counts),
        "Poisson counts": (rng.poisson(3, (200, 30)), factors.Counts),
        "rare counts": (rng.poisson(0.05, (200, 300)), factors.Counts),
        "a few rows": (counts[:3], factors.Counts),
        "a stray fraction": (stray, factors.Counts),
        "ratings": (np.clip(np.round(3 + scores), 1, 5), factors.Real),
        "genotypes": (rng.binomial(2, rng.uniform(0.1, 0.5, 300), (200, 300)), factors.Real),
        "heights": (np.round(170 + 3 * scores), factors.Real),
        "measurements": (np.exp(scores), factors.Real),
        "presences": (counts > 10, factors.Binary),
    }


@pytest.mark.parametrize("name", examples())
def test_the_law(name):
    y, law = examples()[name]
    assert isinstance(law_for(read_matrix("y", y), None), law)
