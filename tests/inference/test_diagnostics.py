"""R-hat, against ArviZ."""

import numpy as np
import pytest

from jaxcrm.inference.diagnostics import disagreement, r_hat

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(4, 1000))
CHAINS = {
    "alike": NOISE,
    "one is narrow": NOISE * np.c_[[1, 1, 1, 0.1]],
    "one is apart": NOISE + np.c_[[0, 0, 0, 1]],
    "drifting": NOISE + np.linspace(0, 2, 1000),
    "ties": RNG.poisson(np.c_[[1, 1, 1, 3]], (4, 1000)),
    "heavy tails": RNG.standard_cauchy((4, 1000)) + np.c_[[0, 0, 0, 5]],
}


@pytest.mark.parametrize("name", CHAINS)
def test_r_hat_is_ranked_and_folded(name):
    import arviz

    assert r_hat(CHAINS[name]) == pytest.approx(float(arviz.rhat(CHAINS[name])), rel=1e-6)
    assert (disagreement({"x": CHAINS[name]}) is None) == (name == "alike")


def test_too_few_draws_show_no_agreement():
    assert "fewer than 4 draws" in disagreement({"x": NOISE[:, :3]})
