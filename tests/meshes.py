"""Uses of a caller's own mesh. `test_devices.py` runs them in a process that has four devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcrm as crm
from jaxcrm.backend.compiling import compiled, shared_program
from jaxcrm.backend.threads import side_by_side
from jaxcrm.distributions import DirichletProcess, LikelihoodProcess, TruncatedNCRM
from jaxcrm.mixtures.sampler.chains import Chains
from jaxcrm.mixtures.sampler.hamiltonian import HAMILTONIAN
from jaxcrm.mixtures.sampler.problem import problem_of
from jaxcrm.mixtures.sampler.starts import first_position

from .partitions import LINE, Enumeration, eppf, normal_marginal

POISSON, CATEGORICAL = crm.Poisson(), crm.Categorical()


def gamma(mass, discount=0.2):
    return crm.GammaProcess(mass, 2, discount)


def density(law):
    def use(key, mass):
        value = law(mass).sample(key, (2,))
        return value, jax.value_and_grad(lambda a: law(a).log_prob(value).sum())(mass)

    return use


def rows(key, mass):
    law = LikelihoodProcess(POISSON, mass[..., None] * jnp.array([0.5, -1.0]))
    return law.log_prob(law.sample(key, (3,)))


def race(estimate, kind):
    return lambda key, a: estimate(key, kind(gamma(a)), CATEGORICAL, 5, 9, draws=3000)


USES = {
    "series": lambda key, a: crm.sample(key, gamma(a), 50, 82).log_weights,
    "blocks": lambda key, a: crm.sample(key, crm.Bondesson(gamma(a, 0)), 100, 3000).weights,
    "rounds": lambda key, a: crm.sample(key, crm.PowerLaw(gamma(a)), 20, 4000, capacity=96).weights,
    "bound": lambda _, a: jax.value_and_grad(lambda a: crm.bound(gamma(a), POISSON, 5, 9).sum())(a),
    "bounds": lambda _, a: crm.bound(gamma(a), POISSON, 5, np.arange(200.0)[:, None]),
    "normalized": lambda _, a: crm.bound(gamma(a), CATEGORICAL, 5, 9),
    "estimate": lambda key, a: crm.miss_probability(key, gamma(a), POISSON, 5, 9, draws=3000),
    "race": race(crm.estimate_bound, crm.InverseLevy),
    "share": race(crm.estimate_bound, crm.SizeBiased),
    "tilted": race(crm.miss_probability, crm.SizeBiased),
    "rejected": race(crm.miss_probability, crm.Rejection),
    "thinned": race(crm.miss_probability, crm.Thinning),
    "raised": race(crm.estimate_bound, crm.Compensated),
    "sticks": density(lambda a: DirichletProcess(a, 5, sticks=True)),
    "shares": density(lambda a: TruncatedNCRM(crm.Exchangeable(gamma(a)), 5)),
    "rows": rows,
}


def same(found, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-12), found, expected
    )


def check(name):
    use, keys, masses = USES[name], jax.random.split(jax.random.key(0), 4), jnp.linspace(1, 2, 4)
    mapped = jax.vmap(use)(keys, masses)
    over_keys, batched = jax.vmap(use, (0, None))(keys, masses[0]), use(keys[0], masses)
    key, mass = jax.random.key_data(keys[0]), np.float64(1)

    def local(keys, masses):
        return jax.tree.map(lambda x: x[None], use(keys[0], masses[0]))

    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("a",), axis_types=(kind,))
        own_keys, own_masses = jax.device_put((keys, masses), NamedSharding(mesh, P("a")))
        with jax.set_mesh(mesh):
            same(jax.vmap(use, (0, None))(own_keys, jnp.asarray(mass)), over_keys)
            same(use(key, own_masses), batched)
            if kind == AxisType.Explicit:
                same(jax.jit(jax.shard_map(local, out_specs=P("a")))(own_keys, own_masses), mapped)
    run = jax.shard_map(
        lambda keys: local(keys, np.ones(1)), mesh=mesh, in_specs=P("a"), out_specs=P("a")
    )
    # The gradient of a shared parameter is summed over the devices, so only values compare.
    same(jax.tree.leaves(jax.jit(run)(own_keys))[0], jax.tree.leaves(over_keys)[0])


def check_estimates():
    def estimate(**options):
        own = crm.Bondesson(gamma(1.0, 0))
        return crm.estimate_bound(jax.random.key(0), own, POISSON, 5, 9, draws=9000, **options)

    alone = estimate()
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
        with jax.set_mesh(mesh):
            same(estimate(mesh=mesh), alone)


def fitted(mesh):
    """The mean cluster count of six points, which do not divide evenly among four devices."""
    fit = crm.mixtures.fit(
        jax.random.key(0),
        LINE,
        crm.PitmanYor(1),
        crm.mixtures.Gaussian(0, 0.1, 4, 2),
        draws=300,
        chains=16,
        level=16,
        split_merge=True,
        mesh=mesh,
        progress=False,
    )
    return fit.clusters


def check_fit():
    from .support import assert_posterior_mean  # it starts a back end

    exact = Enumeration(
        LINE, lambda sizes: eppf(sizes, 1.0, 0), normal_marginal(0.0, 0.1, 4, 2.0)
    ).clusters()
    assert_posterior_mean(
        fitted(jax.make_mesh((jax.device_count(),), ("a",))), exact, 0.03, chains=True
    )


def check_learning():
    groups = np.repeat([0, 1, 2], [60, 30, 11])
    y = 10 * np.eye(3)[groups] + np.random.default_rng(0).normal(size=(101, 3))
    mesh = jax.make_mesh((jax.device_count(),), ("a",))
    fit = crm.mixtures.fit(
        jax.random.key(0), y, draws=100, warmup=200, chains=2, mesh=mesh, progress=False
    )
    np.testing.assert_array_equal(fit.partition(), groups)
    np.testing.assert_allclose(np.median(fit.learned["width"], axis=(0, 1)), 1, atol=0.2)


def check_hamiltonian():
    y = np.random.default_rng(0).gamma(3, size=(250, 2))
    problem, key = problem_of(y, None, None, None)[0], jax.random.key(0)
    start = first_position(key, problem, 2, 16)
    start.shared["strength"][:] = 0.3
    ends = []
    for devices in (1, 4):
        mesh = jax.make_mesh((devices,), ("a",), devices=jax.devices()[:devices])
        chains = Chains(key, problem, start, 16, mesh)
        chains.take(HAMILTONIAN)
        assert chains.rates[HAMILTONIAN][0] > 0
        ends.append(chains.position.labels)
    assert np.mean(ends[0] == ends[1]) > 0.99 > 0.7 > np.mean(ends[0] == start.labels)


def check_factors():
    y, key = (
        np.random.default_rng(0).poisson(50 * np.kron(np.eye(2), np.ones((15, 5)))),
        jax.random.key(0),
    )
    mesh = jax.make_mesh((jax.device_count(),), ("a",))
    shared, alone = (crm.factors.fit(key, y, level=2, mesh=x, progress=False) for x in (mesh, None))
    assert len(shared.factors) == 2
    np.testing.assert_allclose(
        shared.usage() @ shared.factors, alone.usage() @ alone.factors, atol=0.5
    )


def check_default_device():
    """In threads too, and with a program that another device has run."""
    double = compiled(lambda x: 2 * x)

    def run():
        return shared_program(double, np.ones(3, np.float32))(np.ones(3, np.float32))

    for device in jax.devices()[:2]:
        with jax.default_device(device):
            assert [x.devices() for x in side_by_side([run, run])] == [{device}] * 2


OTHERS = {
    "default device": check_default_device,
    "factors": check_factors,
    "shared": check_estimates,
    "fit": check_fit,
    "learning": check_learning,
    "hamiltonian": check_hamiltonian,
}

if __name__ == "__main__":
    names = sys.argv[1:]
    if ":" in names[0]:  # one of two hosts: the coordinator's address, and this one's rank
        address, rank, *names = names
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    # Each use is compiled eight ways, and the optimizer has no part in sharding.
    jax.config.update("jax_disable_most_optimizations", names != ["fit"])
    for name in names:
        OTHERS[name]() if name in OTHERS else check(name)
        print(name, flush=True)
