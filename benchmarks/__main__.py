"""Run the benchmarks and print Markdown tables."""

import argparse
import os
import platform

import jax
import numpy
import scipy

from . import (
    bounds,
    clusters,
    factors,
    features,
    gaps,
    inference,
    mixture_kernel,
    mixtures,
    own_models,
    posteriors,
    presence,
    races,
    reading,
    samplers,
    species,
    waits,
)

SECTIONS = {
    "plans": waits.plans,
    "first-answers": waits.first_answers,
    "first-estimates": waits.first_estimates,
    "jobs": waits.jobs,
    "reading": reading.large_files,
    "headline": samplers.headline,
    "samplers": samplers.every_sampler,
    "passes": samplers.passes,
    "small-concentrations": samplers.small_concentrations,
    "compensated-draws": samplers.compensated,
    "scaling": samplers.scaling,
    "single": samplers.single_draws,
    "first-calls": samplers.first_calls,
    "bounds": bounds.batches,
    "monte-carlo": bounds.monte_carlo,
    "races": races.estimates,
    "plain-races": races.plain_races,
    "first-gradients": races.first_gradients,
    "gradients": inference.gradients,
    "evidence": posteriors.evidence,
    "own-models": own_models.on_real_data,
    "infer": own_models.cost,
    "methods": inference.methods,
    "own-mixtures": mixture_kernel.against_pymc,
    "own-mixture-draws": mixture_kernel.growth,
    "compensated": inference.compensated,
    "partitions": clusters.partitions,
    "densities": clusters.densities,
    "imputation": gaps.imputation,
    "species": species.forecasts,
    "species-waits": species.waits,
    "signatures": factors.signatures,
    "attribution": presence.attribution,
    "calibration": presence.calibration,
    "factors": factors.simulations,
    "factor-rows": factors.many_rows,
    "extractor": factors.extractor,
    "topics": factors.topics,
    "slot-gibbs": features.slot_gibbs,
    "features": features.recovery,
    "real-gaps": features.imputation,
    "binary": features.binary,
    "galaxies": mixtures.small,
    "large": mixtures.large,
    "sweeps": mixtures.growth,
}
# These run in JAX's default precision, and the others in float64.
IN_FLOAT32 = {
    "own-models",
    "infer",
    "methods",
    "compensated",
    "own-mixture-draws",
    "partitions",
    "densities",
    "imputation",
    "factors",
    "signatures",
    "attribution",
    "calibration",
    "topics",
    "features",
    "binary",
    "slot-gibbs",
    "galaxies",
    "large",
    "sweeps",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section named {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    versions = ", ".join(
        f"{module.__name__} {module.__version__}" for module in (jax, numpy, scipy)
    )
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores; {versions}"
    )
    for name in names:
        jax.config.update("jax_enable_x64", name not in IN_FLOAT32)
        SECTIONS[name]()


main()
