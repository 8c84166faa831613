"""How `data/factors-1-*` were made. Run it with the code of commit c901a3a, in `tests/data`."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxcrm import factors


def tables():
    """Each with the options of its fit."""
    rng = np.random.default_rng(0)
    truth = rng.dirichlet(np.full(24, 0.3), 3)
    usage = (rng.random((60, 3)) < 0.6) * rng.gamma(3, 1 / 3, (60, 3))
    counts = pd.DataFrame(rng.poisson(700 * usage @ truth)).add_prefix("c")
    known = pd.DataFrame(truth[:1], ["first"], counts.columns)
    return {
        "counts": (counts, {"known": known}),
        "binary": (1.0 * (rng.poisson(15 * usage @ truth) > 0), {}),
        "real": (30 * usage @ truth + rng.normal(0, 0.3, (60, 24)), {}),
    }


def answers_of(fit, y):
    gappy = np.where(np.arange(24) % 5 == 0, np.nan, np.asarray(y)[:4])
    answers = {"factors": fit.factors, "usage": fit.usage(), "filled": fit.impute(gappy)}
    answers["names"] = fit.describe()["factor"]
    return {name: np.asarray(x).tolist() for name, x in answers.items()}


if __name__ == "__main__":
    answers = {}
    for name, (y, options) in tables().items():
        fit = factors.fit(jax.random.key(0), y, **options)
        fit.save(f"factors-1-{name}.zip")
        answers[name] = answers_of(fit, y)
    Path("factors-1.json").write_text(json.dumps(answers))
