"""Uses of a caller's own mesh. `test_devices.py` runs them in a process that has four devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcrm as crm
from jaxcrm.distributions import DirichletProcess, LikelihoodProcess, TruncatedNCRM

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


USES = {
    "series": lambda key, a: crm.sample(key, gamma(a), 50, 82).log_weights,
    "blocks": lambda key, a: crm.sample(key, crm.Bondesson(gamma(a, 0)), 100, 3000).weights,
    "rounds": lambda key, a: crm.sample(key, crm.PowerLaw(gamma(a)), 20, 4000, capacity=96).weights,
    "bound": lambda _, a: jax.value_and_grad(lambda a: crm.bound(gamma(a), POISSON, 5, 9).sum())(a),
    "bounds": lambda _, a: crm.bound(gamma(a), POISSON, 5, np.arange(200.0)[:, None]),
    "normalized": lambda _, a: crm.bound(gamma(a), CATEGORICAL, 5, 9),
    "estimate": lambda key, a: crm.miss_probability(key, gamma(a), POISSON, 5, 9, draws=3000),
    "race": lambda key, a: crm.estimate_bound(key, gamma(a), CATEGORICAL, 5, 9, draws=3000),
    "sticks": density(lambda a: DirichletProcess(a, 5)),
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
    same(jax.jit(run)(own_keys), over_keys)


def check_estimates():
    def estimate(**options):
        own = crm.Bondesson(gamma(1.0, 0))
        return crm.estimate_bound(jax.random.key(0), own, POISSON, 5, 9, draws=9000, **options)

    alone = estimate()
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
        with jax.set_mesh(mesh):
            same(estimate(mesh=mesh), alone)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        check_estimates() if name == "shared" else check(name)
        print(name, flush=True)
