"""Turning arguments as people pass them into clean values, or into an error that names them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpyro.distributions import Distribution

from ..backend.devices import memory
from ..backend.unstable import eagerly, is_tracer
from ..numerics.precision import dtype, real

T = TypeVar("T")

USE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'
ROUNDED_AWAY = f"has a parameter that rounds out of its range in float32. Call {USE_FLOAT64}."


def is_traced(*trees: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(trees)))


def concrete_if_possible(*trees: Any) -> AbstractContextManager[Any]:
    return nullcontext() if is_traced(trees) else eagerly()


def show(value: Any) -> str:
    """A value, short enough for one line of an error message."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return "a random key"
        value = np.asarray(value).tolist() if value.size <= 6 else value
    if isinstance(value, Distribution):
        return f"the distribution {type(value).__name__}"
    text = " ".join(repr(value).split())
    return text if len(text) <= 120 else text[:117] + "..."


def numbers(name: str, value: Any) -> Any:
    """Convert an argument to real numbers.

    Concrete ones stay in NumPy, so that they follow the precision of each call.
    """
    if is_traced(value):
        return real(jnp.asarray(value))
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iuf" or isinstance(value, int) and not isinstance(value, bool):
            return array.astype(np.float64)[()]
    except (TypeError, ValueError):
        pass
    remedy = ""
    if isinstance(value, Distribution):
        remedy = (
            f' In a model, pass numpyro.sample("{name}", prior). To choose a level under a prior, '
            "write Hyperprior(GammaProcess, mass=prior, rate=1.0)."
        )
    raise TypeError(f"{name} must be a real number or an array of them, got {show(value)}.{remedy}")


def at_least_zero(name: str, value: Any, *, finite: bool = True) -> Any:
    value = numbers(name, value)
    if not is_traced(value) and not np.all((value >= 0) & ((value < np.inf) | (not finite))):
        raise ValueError(f"{name} must be {'finite and ' * finite}at least 0, got {show(value)}.")
    return value


def concrete(name: str, value: Any, reason: str) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} must not be traced, because {reason}. Pass plain numbers, or mark the "
            "argument as static in jax.jit."
        )


def scalar(name: str, value: Any, reason: str) -> float:
    """Convert an argument to one concrete number. `reason` says why it must not be traced."""
    concrete(name, value, reason)
    value = numbers(name, value)
    if value.shape:
        raise ValueError(
            f"{name} must be a single number, got {show(value)}. Loop over the values."
        )
    return float(value)


def whole(name: str, value: Any, least: int = 0) -> int:
    """Convert an argument, such as 100 or 1e6, to a concrete whole number."""
    number = scalar(name, value, "it sets the size of an array")
    if not (number.is_integer() and number >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {show(value)}.")
    return int(number)


def _fraction(name: str, value: Any, reason: str, example: float) -> float:
    number = scalar(name, value, reason)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, got {show(value)}.")
    return number


def tolerance(value: Any) -> float:
    return _fraction("tolerance", value, "a level sets the size of an array", 0.01)


def interval_ends(probability: Any) -> tuple[float, float]:
    """The chances below the two ends of a central interval."""
    tail = (1 - _fraction("probability", probability, "it picks quantiles", 0.9)) / 2
    return tail, 1 - tail


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    sizes = value if isinstance(value, tuple | list) or np.ndim(value) else (value,)
    return tuple(whole(name, size) for size in sizes)


def per_column(name: str, value: Any, size: int) -> np.ndarray:
    if np.shape(value) not in ((), (size,)):
        raise ValueError(f"{name} must be a number or {size} of them, got {show(value)}.")
    return np.broadcast_to(value, size).copy()


def random_key(value: Any) -> Array:
    """Convert a typed or an old-style random key to one typed key."""
    if isinstance(value, np.ndarray | jax.Array):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            if value.shape:
                raise ValueError(
                    f"key must be a single key, got an array of shape {value.shape}. Use jax.vmap "
                    "to map over keys."
                )
            return cast(Array, value)
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(value))
    raise TypeError(
        f"key must be a JAX random key, got {show(value)}. It is the first argument; make one from "
        "a seed with jax.random.key(seed)."
    )


def instance(name: str, value: Any, kind: Callable[..., T], example: str) -> T:
    """Return the argument if it is of the right class, and else raise an error with the example."""
    assert isinstance(kind, type)
    if isinstance(value, kind):
        return cast(T, value)
    remedy = getattr(value, "_as_an_argument", "Check the order of the arguments.")
    if isinstance(value, type) and issubclass(value, kind):
        remedy = f"Call the class to make one: {value.__name__}(...)."
    raise TypeError(f"{name} must be {example}, got {show(value)}. {remedy}")


def scalar_distribution(name: str, value: object) -> Distribution:
    example = "a NumPyro distribution such as dist.Gamma(1.0, 1.0)"
    distribution = instance(name, value, Distribution, example)
    if distribution.shape() or distribution.support.is_discrete:
        raise ValueError(
            f"{name} must be a continuous distribution of one number, got "
            f"{type(value).__name__} of shape {distribution.shape()}."
        )
    return distribution


def mesh_of(value: object) -> Mesh:
    example = "a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), ('draws',))"
    mesh = instance("mesh", value, Mesh, example)
    current = jax.sharding.get_abstract_mesh()
    if not current.empty and current.shape != mesh.shape:
        raise ValueError(
            f"mesh must be the one given to jax.set_mesh, of shape {dict(current.shape)}, got "
            f"{dict(mesh.shape)}. Pass that one, or make this call outside jax.set_mesh."
        )
    return mesh


def allocatable(shape: tuple[int, ...], remedy: str) -> None:
    """Refuse a result that cannot fit, before XLA tries and the process is killed."""
    needed = 3 * math.prod(shape) * dtype().itemsize  # the result and its working copies
    if needed > memory():
        raise ValueError(
            f"A result of shape {shape} needs about {needed / 2**30:,.0f} GiB, and the device has "
            f"{memory() / 2**30:,.0f} GiB. {remedy}"
        )
