"""`jax.jit` for the library's entry points, whatever settings and mesh the caller has."""

import functools
import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from .effort import USUAL, Effort, options_for
from .platforms import CPU, assumed, known_platform
from .precision import dtype
from .threads import side_by_side
from .unstable import outermost, settings

T = TypeVar("T")


class Signature(NamedTuple):
    """All that the program of an eager call depends on."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    structure: Any
    types: tuple[Any, ...]
    precision: str
    effort: Effort


# The command sets this, to find a program by its signature, or else build it.
store: Callable[[Signature, Callable[[], Compiled]], Compiled] | None = None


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


def compiled(
    function: Callable[..., T],
    static: tuple[int, ...] = (),
    effort: Effort | Callable[..., Effort] = USUAL,
) -> Callable[..., T]:
    """Compile a function of positional arguments, of which those at `static` are not traced.

    `effort` may depend on the arguments. It counts only outside other transformations, as only
    there may options be set.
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
    def jitted(effort: Effort) -> Any:
        return jax.jit(traced, static_argnums=static, compiler_options=options_for(effort))

    def effort_for(arguments: Any) -> Effort:
        if not (outermost() and jax.default_backend() == CPU):
            return ()
        return effort(*arguments) if callable(effort) else effort

    def lower(*arguments: Any) -> Lowered:
        with assumed(known_platform()):
            return jitted(effort_for(arguments)).lower(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        chosen = effort_for(arguments)
        with assumed(known_platform()):
            if store is None or not chosen:
                return jitted(chosen)(*arguments)
            arrays = tuple(x for i, x in enumerate(arguments) if i not in static)
            leaves, structure = jax.tree.flatten((arrays, {}))
            types = tuple((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
            fixed = tuple(arguments[i] for i in static)
            signature = Signature(call, fixed, structure, types, dtype().name, chosen)
            return store(signature, lambda: jitted(chosen).lower(*arguments).compile())(*arrays)

    call.lower = lower  # type: ignore[attr-defined]
    return call


@contextmanager
def tracing() -> Iterator[None]:
    """Tracing makes many objects that last, and searching them takes a quarter of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def program_of(function: Any, *arguments: Any) -> Compiled:
    """A `compiled` function's program, which any thread can run. Ctrl-C stops the wait for it."""
    with tracing():
        lowered = function.lower(*arguments)
    return side_by_side([lowered.compile])[0]


_programs: dict[Any, Compiled] = {}
_compiling = threading.Lock()


def shared_program(function: Any, *arguments: Any) -> Compiled:
    """`program_of`, which threads that ask at the same time compile only once."""
    types = tuple((x.shape, x.dtype) for x in jax.tree.leaves(arguments))
    key = function, types, dtype(), known_platform(), settings()["jax_default_device"]
    if key not in _programs:
        with _compiling:
            if key not in _programs:
                _programs[key] = program_of(function, *arguments)
    return _programs[key]
