"""Each move of a mixture's kernel starts from exact draws, and must keep their law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro import handlers
from numpyro.infer import NUTS
from scipy import stats

from jaxcrm.backend.compiling import compiled_loop
from jaxcrm.distributions import CRMReparam
from jaxcrm.distributions.mixture_gibbs import observed
from jaxcrm.distributions.mixture_gibbs.conditional import counts_of, unconstrained
from jaxcrm.distributions.mixture_gibbs.glide import glide
from jaxcrm.distributions.mixture_gibbs.kernel import MixtureGibbs
from jaxcrm.distributions.mixture_gibbs.layout import layout_of
from jaxcrm.distributions.mixture_gibbs.masses import move_masses
from jaxcrm.distributions.mixture_gibbs.metric import Metric
from jaxcrm.distributions.mixture_gibbs.pairs import trade_guests
from jaxcrm.distributions.mixture_gibbs.rest import own_sites
from jaxcrm.distributions.mixture_gibbs.sweep import Slots, sweep, weigh
from jaxcrm.distributions.mixture_gibbs.tuning import Tuning
from jaxcrm.distributions.sites import is_latent, mixture_at

from ..partitions import Enumeration, eppf, normal_marginal
from ..support import KEY, assert_mean, extra, slow
from . import mixtures

Y = np.array([-1.6, -1.1, -0.2, 0.9, 1.2])
TURNS = 4


def new_masses(key, model, metric, now):
    counts, weigher = counts_of(now.labels, len(now.positions)), functools.partial(weigh, model)
    return now._replace(weighed=move_masses(key, model.masses, weigher, now.weighed, counts))


def swept(key, model, metric, now):
    key, prior_key = jax.random.split(key)
    return sweep(key, model, metric, now, model.prior_draw(prior_key), jnp.array(False))


def traded(key, model, metric, now):
    key, prior_key = jax.random.split(key)
    return trade_guests(key, model, metric, now, model.prior_draw(prior_key))


def glided(key, model, metric, now):
    key, label_key = jax.random.split(key)
    now, _ = glide(key, model, metric, now, jnp.array(0.4))
    labels = jax.random.categorical(label_key, model.terms(now.positions)[0] + now.weighed.logits)
    return now._replace(labels=jnp.where(model.counted, labels.astype("int32"), now.labels))


MOVES = {"masses": new_masses, "sweep": swept, "trades": traded, "glide": glided}


class Trial:
    """A model, and its kernel with no warm-up."""

    def __init__(self, model, level):
        self.level = level
        self.model = handlers.reparam(
            functools.partial(model, level=level), {"log_w": CRMReparam()}
        )
        blank = jax.eval_shape(lambda: self.prior(KEY)["y"]["value"])
        layout = layout_of(functools.partial(self.model, np.ones(blank.shape, blank.dtype)))
        self.kernel = MixtureGibbs(NUTS(self.model, step_size=0.15, max_tree_depth=3), layout)

    def prior(self, key):
        return handlers.trace(handlers.seed(self.model, key)).get_trace(None)

    def state_at(self, key, values, labels, y):
        """The metric is random, and differs by row, so that a careless use of it would show."""
        keys = jax.random.split(key, 3)
        sites = handlers.trace(handlers.substitute(self.model, values)).get_trace(y)
        free = {name: unconstrained(site) for name, site in sites.items() if is_latent(site)}
        state = self.kernel.init(keys[0], 0, free, (y,), {})
        size = state.positions.shape[1]
        earlier = jax.random.randint(keys[1], labels.shape, 0, self.level, "int32")
        information = jnp.exp(jax.random.normal(keys[2], (self.level, 1, 1)) / 2) * jnp.eye(size)
        metric = Metric(earlier, 2 * information, jnp.ones(size))
        tuning = Tuning(metric, 0.4 * state.tuning.length, jnp.int32(0), jnp.int32(0))
        labels = jnp.where(state.labels < self.level, labels, self.level).astype("int32")
        return state._replace(labels=labels, tuning=tuning)

    def after(self, move, state, y):
        if move == "kernel":
            return lax.fori_loop(0, TURNS, lambda _, x: self.kernel.sample(x, (y,), {}), state)
        model = self.kernel._conditional(state, (y,), {})

        def turn(now, key):
            return MOVES[move](key, model, state.tuning.metric, now), None

        now = Slots(state.positions, weigh(model, state.log_masses), state.labels)
        now, _ = lax.scan(turn, now, jax.random.split(state.rng_key, TURNS))
        log_masses = now.weighed.log_masses
        return state._replace(positions=now.positions, log_masses=log_masses, labels=now.labels)

    def statistics(self, state, y):
        """They ignore the slots' order, and have light tails."""
        model = self.kernel._conditional(state, (y,), {})
        labels, log_masses = state.labels, state.log_masses
        counts, logits = counts_of(labels, self.level), model.logits(log_masses)
        own = observed.of_own_slot(model.terms(state.positions)[0], labels)
        others = jax.tree.leaves(own_sites(state.hmc_state))
        parts = [
            state.positions[labels[0]],
            state.positions[jnp.argmin(log_masses)],
            jnp.sort(log_masses)[np.array([0, 1, -2, -1])] / 3,
            logits[labels[0]],
            own[0] + 1,
            jnp.mean(own) + 1,
            *others,
        ]
        bounded = jnp.arcsinh(jnp.hstack(parts))
        partition = [jnp.sum(counts > 0), jnp.max(counts), labels[0] == labels[1]]
        return jnp.hstack([bounded, bounded**2, bounded * jnp.sum(counts > 0), *partition])


def many(function, *arrays):
    mapped = compiled_loop(lambda arrays: lax.map(lambda x: function(*x), arrays))
    return jax.device_get(mapped(arrays))


def exact_draws(trial, tries):
    """The posterior of `conjugate` given Y. The prior's partitions are kept by their evidence."""
    rng, (mean, strength, df, scale) = np.random.default_rng(0), mixtures.BASE
    names = ("log_w", "log_w_last", "log_w_arrivals")
    prior = many(
        lambda k: {x: trial.prior(k)[x]["value"] for x in names}, jax.random.split(KEY, tries)
    )
    chances = np.exp(prior.pop("log_w")).cumsum(1)[:, None, :-1]
    labels = np.sum(chances < rng.random((tries, len(Y), 1)), axis=2)
    member = labels[:, :, None] == np.arange(trial.level)

    subsets = np.arange(2 ** len(Y))[:, None] >> np.arange(len(Y)) & 1 == 1
    evidences = np.array([0, *(normal_marginal(*mixtures.BASE)(Y[x]) for x in subsets[1:])])
    logs = evidences[2 ** np.arange(len(Y)) @ member].sum(1)
    kept = rng.random(tries) < np.exp(logs - logs.max())

    counts, sums, squares = (Y**power @ member[kept] for power in range(3))
    centres = (strength * mean + sums) / (strength + counts)
    scales = scale + squares + strength * mean**2 - (strength + counts) * centres**2
    variance = stats.invgamma((df + counts) / 2, scale=scales / 2).rvs(random_state=rng)
    mu = rng.normal(centres, np.sqrt(variance / (strength + counts)))
    values = {name: x[kept] for name, x in prior.items()} | {"mu": mu, "variance": variance}
    return values, labels[kept]


def in_both_precisions(quick):
    return [(slow if (x, b) in quick else extra)(x, b) for x in MOVES for b in (32, 64)]


@pytest.mark.parametrize(("move", "bits"), in_both_precisions([("trades", 64)]), indirect=["bits"])
def test_a_move_keeps_the_enumerated_posterior(move, bits):
    """At this level the truncation changes a chance by under 1e-4."""
    trial, points = Trial(mixtures.conjugate, 16), np.array([-1.3, 0.0, 2.5])
    values, labels = exact_draws(trial, 250_000)

    def one(key, values, labels):
        start = trial.state_at(key, values, labels, Y)
        end = trial.after(move, start, Y)
        model = trial.kernel._conditional(end, (points,), {})
        terms = model.terms(end.positions)[0] + model.logits(end.log_masses)
        return end.labels, jnp.exp(terms).sum(1), jnp.any(end.log_masses != start.log_masses)

    labels, densities, moved = many(one, jax.random.split(KEY, len(labels)), values, labels)
    exact = Enumeration(Y, lambda sizes: eppf(sizes, 1, 0), normal_marginal(*mixtures.BASE))
    together = labels[:, :, None] == labels[:, None]
    assert moved.mean() > 0.3 and len(labels) > 20_000
    pairs = np.triu_indices(len(Y), 1)
    assert_mean(together[:, *pairs], exact.coclustering()[pairs])
    assert_mean(np.sum(1 / together.sum(2), axis=1), exact.clusters())
    assert_mean(densities, exact.density(points))


@pytest.mark.parametrize(
    ("name", "move", "bits"),
    [
        ("student", "sweep", 32),
        slow("student", "trades", 32),
        extra("student", "masses", 32),
        slow("student", "glide", 32),
        slow("regression", "kernel", 32),
        *(extra("student", move, 64) for move in MOVES),
        *(extra(name, move, 32) for name in ("regression", "plane") for move in MOVES),
        *(extra(name, "kernel", 64) for name in ("regression", "plane", "hierarchical")),
        extra("hierarchical", "kernel", 32),
    ],
    indirect=["bits"],
)
def test_a_move_keeps_the_joint_law_with_the_data(name, move, bits):
    """Parameters that the data were drawn from are an exact draw of their posterior."""
    trial = Trial(getattr(mixtures, name), 6)

    def one(key):
        prior_key, row_key, key = jax.random.split(key, 3)
        sites = trial.prior(prior_key)
        law = mixture_at(sites["y"] | {"is_observed": True})
        rows = () if law.batch_shape else (mixtures.ROWS,)
        y, (labels,) = law.sample_with_intermediates(row_key, rows)
        values = {name: x["value"] for name, x in sites.items() if is_latent(x) and name != "y"}
        start = trial.state_at(key, values, labels, y)
        end = trial.after(move, start, y)
        return trial.statistics(end, y) - trial.statistics(start, y)

    changes = many(one, jax.random.split(KEY, 20_000))
    assert np.mean(np.abs(changes).max(1) > 0.01) > 0.2
    assert_mean(changes, 0)
