"""What version 0.3 stored, beside the answers that it gave: `data/tables.pickle.gz`, and
`data/fit-2.zip` in format 2. The families here are written against that version's protocol."""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

import jaxcrm as crm
from jaxcrm import demo, mixtures, species

N = np.nan
TABLE = {
    "a": [0.1, 0.5, N, 9.2, 9.9, 9.5],
    "b": [1.0, 1.4, 1.2, 80, 95, 70],
    "kind": ["x", "x", None, "y", "z", "y"],
    "visits": [0, 1, 0, 7, 9, N],
}
MINUTES = np.array([6.0, 12, N, 3, 1800, 2400])


class Hours(mixtures.Components):
    """Exponential times in minutes, fitted in hours. It overrides every public method."""

    rate: float

    def statistics(self, y):
        return y

    def log_marginal(self, count, total):
        return (
            gammaln(2 + count) + 2 * jnp.log(self.rate) - (2 + count) * jnp.log(self.rate + total)
        )

    def sample(self, key, count, total):
        return jax.random.gamma(key, 2 + count) / (self.rate + total)

    def log_prob(self, parameters, y):
        return jnp.log(parameters) - parameters * y

    def shared_priors(self):
        return {**super().shared_priors(), "rate": dist.Gamma(2.0, 1.0)}

    def encode_points(self, table):
        points, left_out = super().encode_points(table)
        return points / 60, left_out - np.log(60) * ~np.isnan(table.rows[:, 0])

    def decode_points(self, y):
        return 60 * super().decode_points(y)

    def given_cells(self, key, parameters, slots, y, gaps):
        rates = parameters[slots]
        draws = jax.random.exponential(key, y.shape) / rates
        logs = jnp.where(gaps, 0.0, self.log_prob(rates, y))
        return logs, jnp.where(gaps, 1 / rates, y), jnp.where(gaps, draws, y)

    def log_prior_of_cells(self, y, gaps):
        return jnp.where(gaps, 0.0, self.log_prior_predictive(y))

    def in_data_units(self, parameters):
        return {"wait": 60 / super().in_data_units(parameters)}

    def features(self, parameters):
        return [one._replace(name=one.name.upper()) for one in super().features(parameters)]

    def shared_fields(self):
        return super().shared_fields()

    def shared_log_likelihood(self, counts, totals):
        return super().shared_log_likelihood(counts, totals)

    def resample(self, key, counts, totals):
        return super().resample(key, counts, totals)

    def for_table(self, table):
        return super().for_table(table)

    def encode_gaps(self, table):
        return super().encode_gaps(table)

    def training_points(self, table):
        return super().training_points(table)

    def for_new_points(self):
        return super().for_new_points()

    def cluster_totals(self, y, labels, counts):
        return super().cluster_totals(y, labels, counts)

    def pool_totals(self, counts, totals, other_counts, others):
        return super().pool_totals(counts, totals, other_counts, others)

    def log_prior_predictive(self, y):
        return super().log_prior_predictive(y)

    def log_proposal(self, key, counts, totals, y):
        return super().log_proposal(key, counts, totals, y)

    def shared_in_data_units(self, shared):
        return super().shared_in_data_units(shared)

    def joined(self, y, labels):
        return super().joined(y, labels)


def problems():
    words = np.random.default_rng(0).poisson(0.7, (12, 4)) + [1, 0, 0, 0]
    return {
        "mixed": (TABLE, None, {"visits": mixtures.Poisson()}),
        "words": (words, crm.PitmanYor(1, 0.25), mixtures.Multinomial()),
        "hours": (MINUTES, crm.BetaProcess(1.5, 1), Hours(1.0)),
    }


def surveys():
    present = np.random.default_rng(0).random((10, 300)) < 0.1
    for survey in map(species.fit, (demo.trees(), present)):
        survey._unseen = survey._unseen[::40].copy()  # fewer draws keep the file small
        survey._second = survey._second[::40].copy()
        yield survey


def answers_of(survey):
    sizes = survey.size * np.array([0.5, 2, 10])
    return np.hstack(
        [survey.expected(sizes), *survey.interval(sizes), survey.richness(), survey.coverage]
    )


def objects():
    key, fits, states = jax.random.key(0), {}, {}
    options = {"draws": 10, "warmup": 200, "chains": 2, "level": 16, "tolerance": 0.5}
    for name, given in problems().items():
        fit = mixtures.fit(key, *given, **options, progress=False)
        fits[name] = fit, given, fit.density(given[0]), list(fit.describe()), fit.impute(given[0])
        state = mixtures.sweep(key, mixtures.start(key, *given, level=8))
        states[name] = state, jax.device_get((state.parameters, state.log_weights))
    return {"fits": fits, "states": states, "surveys": [(x, answers_of(x)) for x in surveys()]}


if __name__ == "__main__":
    from tests.released_tables import objects  # pickled classes need an importable module

    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    with warnings.catch_warnings(action="ignore"):
        stored = objects()
    stored["fits"]["mixed"][0].save(folder / "fit.zip")
    with gzip.open(folder / "tables.pickle.gz", "wb") as file:
        pickle.dump(stored, file)
