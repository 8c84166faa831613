"""The galaxies mixture under NUTS, against hand-written stick-breaking at the same level."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import jaxcrm as crm
from jaxcrm.demo import galaxies, mixture
from jaxcrm.distributions import CRMReparam, DirichletProcess, TruncatedNCRM

from .baselines import stick_breaking
from .timing import duration, header, once, race, row, times

LEVEL = 85
SEEDS = 3


def _by_hand() -> dist.Distribution:
    fractions = numpyro.sample("v", dist.Beta(1.0, 1.0).expand([LEVEL - 1]).to_event(1))
    weights = stick_breaking(fractions, jnp)
    numpyro.deterministic("log_w", jnp.log(weights))
    return dist.Categorical(probs=weights)


def _from(prior: dist.Distribution) -> dist.Distribution:
    return dist.Categorical(logits=numpyro.sample("log_w", prior))


def _truncated(kind: Callable, discount: float) -> Callable[[], dist.Distribution]:
    return lambda: _from(TruncatedNCRM(kind(crm.GammaProcess(1.0, 1.0, discount)), LEVEL))


PRIORS = {
    "hand-written sticks": _by_hand,
    "`DirichletProcess`": lambda: _from(DirichletProcess(1.0, LEVEL)),
    "`InverseLevy`, d=0.25": _truncated(crm.InverseLevy, 0.25),
    "`Exchangeable`, d=0": _truncated(crm.Exchangeable, 0.0),
    "`Exchangeable`, d=0.25": _truncated(crm.Exchangeable, 0.25),
    "the same with `CRMReparam`": numpyro.handlers.reparam(
        _truncated(crm.Exchangeable, 0.25), {"log_w": CRMReparam()}
    ),
}


def _model(mixing: Callable[[], dist.Distribution], y: np.ndarray) -> None:
    mixture.components(mixing(), y)


def gradients() -> None:
    header("One gradient of the galaxies mixture", ["prior", "time", "over hand-written"])
    loops = []
    for mixing in PRIORS.values():
        start, potential, *_ = initialize_model(
            jax.random.key(0), _model, model_args=(mixing, galaxies())
        )

        def step(_: int, z: dict, potential: Callable = potential) -> dict:
            value, gradient = jax.value_and_grad(potential)(z)
            return jax.tree.map(lambda x, dx: x - 1e-9 * (dx + value), z, gradient)

        loop = jax.jit(lambda z, step=step: jax.lax.fori_loop(0, 500, step, z))
        loops.append(functools.partial(loop, start.z))
    seconds = race(*loops, rounds=20, seconds=10)
    for name, own in zip(PRIORS, seconds, strict=True):
        row(name, duration(own / 500), times(own / seconds[0]))


def effective_samples() -> None:
    columns = ["seconds", "ESS/s: clusters", "ESS/s: log likelihood", "divergences"]
    header(f"NUTS, 500 + 1,000 draws, for each of {SEEDS} seeds", ["prior", *columns])
    y = galaxies()
    for name, mixing in PRIORS.items():
        kernel = NUTS(functools.partial(_model, mixing), target_accept_prob=0.9)
        mcmc, results = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False), []

        def run(key: jax.Array, mcmc: MCMC = mcmc) -> tuple:
            mcmc.run(key, y)
            return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["diverging"]

        compiled = jax.jit(run).lower(jax.random.key(0)).compile()
        for key in jax.random.split(jax.random.key(0), SEEDS):
            outputs = []
            seconds = once(lambda: outputs.append(compiled(key)) or outputs)  # noqa: B023
            quantities = mixture.label_free(key, outputs[0][0], y)
            sizes = [
                effective_sample_size(quantities[which].astype(float)) / seconds
                for which in ("occupied clusters", "log likelihood")
            ]
            results.append((seconds, *sizes, outputs[0][1].sum()))
        row(name, *(", ".join(f"{x:.3g}" for x in column) for column in np.array(results).T))
