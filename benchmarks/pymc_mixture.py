"""The peer of `mixture_kernel.py`: stick-breaking in PyMC, sampled by nutpie with its defaults.

It runs as a script, since PyMC may need an environment of its own.
"""

import os
import sys

import numpy as np
import pymc as pm

SLOTS = 16


def main(source: str, target: str, family: str) -> None:
    y, start = np.loadtxt(source), os.times()
    with pm.Model():
        weights = pm.StickBreakingWeights("weights", alpha=1.0, K=SLOTS - 1)
        mu, sigma = pm.Normal("mu", 0, 5, shape=SLOTS), pm.LogNormal("sigma", 0, 0.5, shape=SLOTS)
        if family == "normal":
            pm.NormalMixture("y", weights, mu=mu, sigma=sigma, observed=y)
        else:
            pm.Mixture("y", weights, pm.StudentT.dist(nu=4, mu=mu, sigma=sigma), observed=y)
        found = pm.sample(nuts_sampler="nutpie", random_seed=0, progressbar=False, chains=4)
    spent = np.subtract(os.times(), start)
    sites = {name: found.posterior[name].values for name in ("weights", "mu", "sigma")}
    np.savez(target, cpu=spent[:4].sum(), wall=spent[4], **sites)


if __name__ == "__main__":
    main(*sys.argv[1:])
