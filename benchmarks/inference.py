"""Mixtures under NumPyro: a gradient's cost, and which weights give the right posterior."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.demo import galaxies
from jaxcrm.distributions import CRMReparam, DirichletProcess, TruncatedNCRM
from jaxcrm.inference.diagnostics import diagnose

from .baselines import stick_breaking
from .timing import duration, header, once, race, row, times

LEVEL = 85
# Velocities at which the density is watched: the low group, the two main peaks, the high group.
LANDMARKS = (10, 20, 23, 33)
CENTRES, SHARES = np.array([10.0, 20.0, 30.0]), [0.5, 0.3, 0.2]


def _by_hand() -> dist.Distribution:
    fractions = numpyro.sample("v", dist.Beta(1.0, 1.0).expand([LEVEL - 1]).to_event(1))
    weights = stick_breaking(fractions, jnp)
    numpyro.deterministic("log_w", jnp.log(weights))
    return dist.Categorical(probs=weights)


def mixing_of(prior: dist.Distribution) -> dist.Distribution:
    return dist.Categorical(logits=numpyro.sample("log_w", prior))


def _truncated(kind: Callable, discount: float) -> Callable[[], dist.Distribution]:
    return lambda: mixing_of(TruncatedNCRM(kind(crm.GammaProcess(1.0, 1.0, discount)), LEVEL))


PRIORS = {
    "hand-written sticks": _by_hand,
    "`DirichletProcess`, sticks": lambda: mixing_of(DirichletProcess(1.0, LEVEL, sticks=True)),
    "`InverseLevy`, d=0.25": _truncated(crm.InverseLevy, 0.25),
    "`Exchangeable`, d=0": _truncated(crm.Exchangeable, 0.0),
    "`Exchangeable`, d=0.25": _truncated(crm.Exchangeable, 0.25),
    "the same with `CRMReparam`": numpyro.handlers.reparam(
        _truncated(crm.Exchangeable, 0.25), {"log_w": CRMReparam()}
    ),
}


def mixture(mixing: Callable[[], dist.Distribution], y: np.ndarray) -> None:
    weights = mixing()
    mu = numpyro.sample("mu", dist.Normal(20, 8).expand(weights.probs.shape).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), obs=y)


def gradients() -> None:
    header("One gradient of the galaxies mixture", ["prior", "time", "over hand-written"])
    loops = []
    for mixing in PRIORS.values():
        start, potential, *_ = initialize_model(
            jax.random.key(0), mixture, model_args=(mixing, galaxies())
        )

        def step(_: int, z: dict, potential: Callable = potential) -> dict:
            value, gradient = jax.value_and_grad(potential)(z)
            return jax.tree.map(lambda x, dx: x - 1e-9 * (dx + value), z, gradient)

        loop = jax.jit(lambda z, step=step: jax.lax.fori_loop(0, 500, step, z))
        loops.append(functools.partial(loop, start.z))
    seconds = race(*loops, rounds=20, seconds=10)
    for name, own in zip(PRIORS, seconds, strict=True):
        row(name, duration(own / 500), times(own / seconds[0]))


def _latent(kind: Callable, discount: float = 0.0, level: int = 15) -> Callable[[], jax.Array]:
    return lambda: numpyro.sample(
        "log_w", TruncatedNCRM(kind(crm.GammaProcess(1.0, 1.0, discount)), level)
    )


def _reparametrized(weights: Callable[[], jax.Array]) -> Callable[[], jax.Array]:
    return numpyro.handlers.reparam(weights, {"log_w": CRMReparam()})


WEIGHTS = {
    "`Exchangeable`, d=0.25": _latent(crm.Exchangeable, 0.25, LEVEL),
    "`Exchangeable`": _latent(crm.Exchangeable),
    "`Exchangeable`, `CRMReparam`": _reparametrized(_latent(crm.Exchangeable)),
    "`InverseLevy`": _latent(crm.InverseLevy),
    "`DirichletProcess`, sticks": lambda: numpyro.sample("log_w", DirichletProcess(1.0, 15, True)),
    "`Bondesson`, `CRMReparam`": _reparametrized(_latent(crm.Bondesson)),
    "`Rejection`, `CRMReparam`": _reparametrized(_latent(crm.Rejection)),
}


def _readme(weights: Callable[[], jax.Array], y: jax.Array, batch: int | None = None) -> None:
    log_w = weights()
    mu = numpyro.sample("mu", dist.Normal(20, 5).expand(log_w.shape).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
    with numpyro.plate("points", len(y), subsample_size=batch) as rows:
        numpyro.sample("y", law, obs=y[rows])


def _three_groups(n: int) -> jax.Array:
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.normal(rng.choice(CENTRES, n, p=SHARES)))


def _worst_share(model: Callable[..., None]) -> float:
    # The locations start amid the data, as they would if those were centred.
    level = len(
        numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(jnp.zeros(2))["mu"][
            "value"
        ]
    )
    start = init_to_value(values={"mu": np.random.default_rng(0).uniform(18, 22, level)})
    y, guide, key = _three_groups(50_000), AutoNormal(model, init_loc_fn=start), jax.random.key(0)
    params = (
        SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
        .run(key, 5000, y, 200, progress_bar=False)
        .params
    )
    draws = Predictive(
        model, guide=guide, params=params, num_samples=200, return_sites=["log_w", "mu"]
    )(key, y, 200)
    near = np.abs(np.asarray(draws["mu"])[..., None] - CENTRES) < 3
    return np.max(np.abs(np.sum(np.exp(draws["log_w"])[..., None] * near, 1).mean(0) - SHARES))


def methods() -> None:
    columns = [
        "density at 33, by chain",
        "worst R-hat",
        "ESS: densities",
        "ESS: clusters",
        "divergences",
    ]
    header(
        "NUTS on the galaxies, and SVI on three groups", ["weights", *columns, "SVI: worst share"]
    )
    for name, weights in WEIGHTS.items():
        model, discrete = functools.partial(_readme, weights), "Rejection" in name
        kernel = DiscreteHMCGibbs(NUTS(model)) if discrete else NUTS(model)
        mcmc = MCMC(
            kernel,
            num_warmup=500,
            num_samples=1000,
            num_chains=4,
            chain_method=jax.vmap if discrete else "vectorized",
            progress_bar=False,
        )
        field, y = "hmc_state." * discrete + "diverging", jnp.asarray(galaxies())
        mcmc.run(jax.random.key(0), y, extra_fields=[field])
        with warnings.catch_warnings(action="ignore"):
            fit = mixtures.summarize(mcmc.get_samples(group_by_chain=True), y, model=model)
        heights = np.moveaxis(fit.density(LANDMARKS), -1, 0)
        sizes, r_hats = np.transpose([diagnose(x) for x in (*heights, fit.clusters)])
        row(
            name,
            f"{heights[-1].mean(1).min():.4f} to {heights[-1].mean(1).max():.4f}",
            f"{r_hats.max():.3f}",
            f"{sizes[:-1].min():,.0f}",
            f"{sizes[-1]:,.0f}",
            mcmc.get_extra_fields()[field].sum(),
            "no SVI" if discrete else f"{_worst_share(model):.3f} off",
        )


def _effective_draws(kind: Callable, discount: float, warmup: int, draws: int) -> tuple:
    """The level, the seconds that a step takes, the steps of a draw, and the worst ESS of one."""
    y, process = jnp.asarray(galaxies()), kind(crm.PitmanYor(1.0, discount))
    prior = TruncatedNCRM.from_tolerance(process, len(y), 0.01)
    model = functools.partial(_readme, _reparametrized(lambda: numpyro.sample("log_w", prior)))
    mcmc = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.warmup(jax.random.key(0), y)

    def run(key: jax.Array) -> tuple:
        mcmc.run(key, y, extra_fields=["num_steps"])
        return mcmc.get_samples(), mcmc.get_extra_fields()["num_steps"]

    program, results = jax.jit(run).lower(key := jax.random.key(1)).compile(), []
    seconds = once(lambda: results.append(jax.block_until_ready(program(key))))
    samples, steps = results[0]
    with warnings.catch_warnings(action="ignore"):
        fit = mixtures.summarize(samples, y, model=model)
    quantities = (*np.moveaxis(fit.density(LANDMARKS), -1, 0), fit.clusters)
    size = min(min(diagnose(x)[0] for x in quantities), draws)
    return prior.level, seconds / steps.sum(), steps.mean(), size / draws


def compensated() -> None:
    columns = ["discount", "weights", "level", "a step", "steps a draw", "effective draws a second"]
    header("NUTS on the galaxies, at a stated error of 1%", [*columns, "speed-up"])
    for discount in (0.25, 0.5):
        rates = []
        for kind in (crm.Exchangeable, crm.Compensated):
            short = kind is crm.Exchangeable and discount == 0.5
            lengths = (40, 10) if short else (500, 3000)
            level, step, steps, share = _effective_draws(kind, discount, *lengths)
            # So short a run tells nothing of the ESS, so each of its draws counts as effective.
            rates.append((1 if short else share) / (step * steps))
            cells = f"{level:,}", duration(step), f"{steps:.0f}", f"{rates[-1]:.3g}"
            row(discount, f"`{kind.__name__}`", *cells, times(rates[-1] / rates[0]))
