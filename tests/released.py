"""Objects whose pickles, made with the first release, are kept in `data/released.pickle`.

To store another release's, run this module there and give the result a new name.
"""

import pickle
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    LikelihoodProcess,
    TruncatedCRM,
    TruncatedNCRM,
)

from .oracles import tempered_stable

COUNTS = np.array([6, 3, 1, 0])


def model(prior):
    numpyro.sample("x", dist.Multinomial(10, logits=numpyro.sample("log_w", prior)), obs=COUNTS)


def representations():
    gamma, beta = crm.GammaProcess(1.5, 2), crm.BetaProcess(1.5, 0.6)
    return [
        crm.InverseLevy(crm.CustomProcess(tempered_stable, (1.5, 2.0, 0.4))),
        crm.Bondesson(beta, split=True),
        crm.DecoupledBondesson(gamma, 1.2),
        crm.PowerLaw(crm.BetaPrimeProcess(1.5, 2, 0.3)),
        crm.Rejection(gamma, crm.LomaxProcess(1.5, 2)),
        crm.SizeBiased(beta, crm.NegativeBinomial(3)),
        crm.Thinning(crm.StableProcess(1, 0.4), dist.HalfCauchy(1.0)),
        crm.via_gamma(beta, crm.Bondesson),
    ]


def objects():
    key, gamma = jax.random.key(0), crm.GammaProcess(1.5, 2, 0.25)
    laws = [
        TruncatedNCRM(gamma, 4),
        TruncatedCRM(gamma, 4),
        DirichletProcess(2.0, 4),
        LikelihoodProcess(crm.Poisson(), np.log([0.5, 0.2])),
    ]
    values = [law.sample(key) for law in laws]
    mcmc = MCMC(NUTS(model), num_warmup=50, num_samples=20, progress_bar=False)
    mcmc.run(key, laws[0])
    series = TruncatedNCRM(crm.Bondesson(crm.GammaProcess(1, 1)), 4)
    guide = autoguide.AutoNormal(numpyro.handlers.reparam(model, {"log_w": CRMReparam()}))
    svi = SVI(guide.model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    params = svi.run(key, 50, series, progress_bar=False).params
    return {
        "representations": [
            (own, float(crm.bound(own, crm.Poisson(), 5, 10))) for own in representations()
        ],
        "laws": [(law, x, float(law.log_prob(x))) for law, x in zip(laws, values, strict=True)],
        "transforms": [dist.biject_to(law.support) for law in laws[:3]],
        "atoms": crm.sample(key, gamma, 4, base=dist.Normal()),
        "hyperprior": crm.Hyperprior(crm.GammaProcess, mass=dist.Gamma(2.0, 2.0), rate=1.0),
        "comparison": crm.compare(crm.StableProcess(1, 0.1), crm.Poisson(), 5, 0.1),
        "estimate": crm.estimate_bound(key, gamma, crm.Poisson(), 5, 10, draws=3000),
        "mcmc": mcmc,
        "svi": (guide, params, series, guide.median(params)),
    }


if __name__ == "__main__":
    from tests.released import objects  # pickled functions need an importable module

    jax.config.update("jax_enable_x64", True)
    with open(sys.argv[1], "wb") as file:
        pickle.dump(objects(), file)
