"""`jax.jit` for the library's entry points, whatever settings and mesh the caller has."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .platforms import CPU, assumed, known_platform, outermost

T = TypeVar("T")

# XLA's options for a CPU. Its older code generator takes three fifths of the time, and each part
# of a split program takes memory maps of its own.
LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
# XLA stops at 256 bits unless it is asked.
WIDE = {**LEAN, "xla_cpu_prefer_vector_width": 512}
# This halves the time to compile once more, and the code runs two to five times slower.
BRIEF = {**LEAN, "xla_backend_optimization_level": 0}
# Work on up to this many numbers ends within a few milliseconds either way.
FEW = 2048


class _OneOff(threading.local):
    """`with one_off():` marks work whose programs will run a few times, and not again."""

    value = False

    @contextmanager
    def __call__(self) -> Iterator[None]:
        before, self.value = self.value, True
        try:
            yield
        finally:
            self.value = before


one_off = _OneOff()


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
def _offered(name: str, value: Any) -> bool:
    """XLA does not promise to keep its options, and refuses those that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def few_numbers(*arguments: Any) -> bool:
    return all(getattr(leaf, "size", 1) <= FEW for leaf in jax.tree.leaves(arguments))


def compiled(
    function: Callable[..., T],
    static: tuple[int, ...] = (),
    wide: bool = False,
    brief: Callable[..., bool] | None = None,
) -> Callable[..., T]:
    """Compile a function of positional arguments, of which those at `static` are not traced.

    It sets options for a CPU outside other transformations, as only there it may. `wide` asks for
    the widest vectors, and `brief(*arguments)` says if the work is too short to repay optimizing.
    """

    @functools.wraps(function)
    def traced(*arguments: Any) -> T:
        def of_arrays(*arrays: Any) -> T:
            pairs = enumerate(zip(arguments, arrays, strict=True))
            return function(*(given if i in static else array for i, (given, array) in pairs))

        with broadcasting():
            arrays = [None if i in static else x for i, x in enumerate(arguments)]
            return _on_automatic_axes(of_arrays, arrays)

    @functools.cache
    def jitted(*options: tuple[str, Any]) -> Callable[..., T]:
        offered = dict(option for option in options if _offered(*option))
        return jax.jit(traced, static_argnums=static, compiler_options=offered or None)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        options: dict[str, Any] = {}
        if outermost() and jax.default_backend() == CPU:
            options = BRIEF if brief and brief(*arguments) else WIDE if wide else LEAN
        with assumed(known_platform()):
            return jitted(*options.items())(*arguments)

    return call
