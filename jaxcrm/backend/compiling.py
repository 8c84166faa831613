"""`jax.jit` for the library's entry points, whatever settings and mesh the caller has.

An entry point says what kind of work it is by the function that compiles it. How hard XLA then
works on it is decided here.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from . import effort
from .platforms import CPU, assumed, known_platform
from .threads import side_by_side
from .unstable import outermost, settings

T = TypeVar("T")

# An entry point keeps the programs of so many shapes and levels. A program holds about a hundred
# memory maps, and Linux aborts a process that needs over 65,530.
MOST_PROGRAMS = 64
# Work on up to this many numbers ends within a few milliseconds, however it is compiled.
FEW = 2048
# A program that runs a few times in all can afford this many before a slower compilation pays.
FEW_IN_A_SEARCH = 2**18

_few = ContextVar("few", default=FEW)


@contextmanager
def few_calls() -> Iterator[None]:
    """Marks work whose programs will run a few times, and not again."""
    token = _few.set(FEW_IN_A_SEARCH)
    try:
        yield
    finally:
        _few.reset(token)


@contextmanager
def broadcasting() -> Iterator[None]:
    """NumPy's rules for ranks and types, in which the formulas are written.

    It is also a decorator. A custom derivative or batching rule needs its own, as JAX traces the
    rule after the call has returned.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _on_automatic_axes(function: Callable[..., T], arguments: Any) -> T:
    """Call the function with XLA choosing how arrays are shared among devices. Under explicit axes,
    each reshape would have to state that."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        everywhere = NamedSharding(mesh, PartitionSpec())
        run = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)
        return run(*arguments)


def _jitted(function: Callable[..., T], static: tuple[int, ...], options: effort.Effort) -> Any:
    """A new `jit` of the function. JAX frees its programs once nothing refers to it."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> T:
        def of_arrays(*arrays: Any) -> T:
            pairs = enumerate(zip(arguments, arrays, strict=True))
            return function(*(given if i in static else array for i, (given, array) in pairs))

        with broadcasting():
            arrays = [None if i in static else x for i, x in enumerate(arguments)]
            return _on_automatic_axes(of_arrays, arrays)

    return jax.jit(traced, static_argnums=static, compiler_options=effort.options_for(options))


def _compiled(
    function: Callable[..., T], static: tuple[int, ...], choose: Callable[..., effort.Effort]
) -> Callable[..., T]:
    @functools.lru_cache(MOST_PROGRAMS)
    def jitted(options: effort.Effort, *signature: Any) -> Any:
        return _jitted(function, static, options)

    def jitted_for(arguments: Any) -> Any:
        # JAX takes options only outside other transformations, and these are a CPU's.
        options = choose(*arguments) if outermost() and known_platform() == CPU else ()
        leaves, structure = jax.tree.flatten(
            [x for i, x in enumerate(arguments) if i not in static]
        )
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return jitted(options, structure, shapes, *(arguments[i] for i in static))

    def lower(*arguments: Any) -> Lowered:
        with assumed(known_platform()):
            return jitted_for(arguments).lower(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        with assumed(known_platform()):
            return jitted_for(arguments)(*arguments)

    call.lower = lower  # type: ignore[attr-defined]
    return call


def compiled(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """Compile a function of positional arguments, of which those at `static` are not traced."""
    return _compiled(function, static, lambda *_: effort.USUAL)


def compiled_briefly(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """`compiled`, for work that takes little time in all, such as the start of a chain."""
    return _compiled(function, static, lambda *_: effort.BRIEF)


def _largest_argument(*arguments: Any) -> int:
    return max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)), default=1)


def compiled_by_size(
    function: Callable[..., T],
    static: tuple[int, ...] = (),
    size: Callable[..., int] = _largest_argument,
) -> Callable[..., T]:
    """`compiled`, for work that goes over about `size(*arguments)` numbers, and may be small."""

    def choose(*arguments: Any) -> effort.Effort:
        return effort.BRIEF if size(*arguments) <= _few.get() else effort.SHORT_SUMS

    return _compiled(function, static, choose)


def compiled_batch(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """`compiled`, for a long formula that is mapped over many members."""
    return _compiled(function, static, lambda *_: effort.THOROUGH)


def compiled_loop(
    function: Callable[..., T],
    static: tuple[int, ...] = (),
    unless: Callable[..., bool] = lambda *_: False,
) -> Callable[..., T]:
    """`compiled`, for many steps on small arrays, as in a Markov chain. `unless(*arguments)` says
    when the arrays are not small."""

    def choose(*arguments: Any) -> effort.Effort:
        return effort.USUAL if unless(*arguments) else effort.LOOPED

    return _compiled(function, static, choose)


def compiled_sum(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """`compiled`, for a sum over many blocks of random draws."""
    return _compiled(function, static, lambda *_: effort.SHORT_SUMS)


def compiled_array_loop(
    function: Callable[..., T], static: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`compiled`, for many steps that each update large arrays."""
    return _compiled(function, static, lambda *_: effort.LOOPED_WIDE)


def program_of(function: Any, *arguments: Any) -> Compiled:
    """A `compiled` function's program, which any thread can run. Ctrl-C stops the wait for it."""
    return side_by_side([function.lower(*arguments).compile])[0]


_compiling = threading.Lock()


@functools.lru_cache(MOST_PROGRAMS)
def _shelf(*key: Any) -> list[Compiled]:
    """The place for one program. It is empty until that is compiled."""
    return []


def shared_program(function: Any, *arguments: Any) -> Compiled:
    """`program_of`, which threads that ask at the same time compile only once."""
    types = tuple((x.shape, x.dtype) for x in jax.tree.leaves(arguments))
    precision = settings()["jax_enable_x64"]
    device = settings()["jax_default_device"]
    key = function, types, precision, device, known_platform()
    if not (shelf := _shelf(*key)):
        with _compiling:
            if not (shelf := _shelf(*key)):
                shelf.append(program_of(function, *arguments))
    return shelf[0]
