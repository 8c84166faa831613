"""`jax.jit` for the library's entry points, whatever settings and mesh the caller has."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .platforms import assumed, known_platform, outermost

T = TypeVar("T")

# On a CPU, XLA stops at 256 bits unless it is asked.
WIDE = {"xla_cpu_prefer_vector_width": 512}


@contextmanager
def broadcasting() -> Iterator[None]:
    """NumPy's rules for ranks and types, in which the formulas are written.

    It is also a decorator. A custom derivative or batching rule needs its own, as JAX traces the
    rule after the call has returned.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _on_automatic_axes(function: Callable[..., T], arguments: Any) -> T:
    """Leave the layout to XLA. Under explicit axes, each reshape would have to state its own."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        everywhere = NamedSharding(mesh, PartitionSpec())
        run = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)
        return run(*arguments)


@functools.cache
def _offers_wide_vectors() -> bool:
    """XLA does not promise to keep its options, and refuses those that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=WIDE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Callable[..., T], static: tuple[int, ...] = (), wide: bool = False
) -> Callable[..., T]:
    """Compile a function of positional arguments, of which those at `static` are not traced.

    With `wide`, it uses a CPU's widest vectors outside other transformations: only there may it
    set options.
    """

    @functools.wraps(function)
    def traced(*arguments: Any) -> T:
        def of_arrays(*arrays: Any) -> T:
            pairs = enumerate(zip(arguments, arrays, strict=True))
            return function(*(given if i in static else array for i, (given, array) in pairs))

        with broadcasting():
            arrays = [None if i in static else x for i, x in enumerate(arguments)]
            return _on_automatic_axes(of_arrays, arrays)

    plain = jax.jit(traced, static_argnums=static)
    widened = jax.jit(traced, static_argnums=static, compiler_options=WIDE)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        run = widened if wide and outermost() and _offers_wide_vectors() else plain
        with assumed(known_platform()):
            return run(*arguments)

    return call
