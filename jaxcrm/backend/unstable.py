"""Every private or unstable name of JAX, Equinox, NumPyro and XLA that the library uses.

Each is looked up when it is used. So a version that lacks one breaks only the feature that needs
it, and never the import. The mend belongs here.
"""

import copy
import importlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import jax
from jax import Array, lax

# XLA's options for a CPU. It refuses those that it does not know, which `effort.py` then omits.
CODE_PARTS = "xla_cpu_parallel_codegen_split_count"
NEWER_GENERATOR = "xla_cpu_use_fusion_emitters"
VECTOR_WIDTH = "xla_cpu_prefer_vector_width"
OPTIMIZATION_LEVEL = "xla_backend_optimization_level"
NO_YNNPACK = ("xla_cpu_experimental_ynn_fusion_type", "")
ONE_THREAD = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This part of jaxcrm needs {module}.{name}, which your version of {package} lacks. "
            f"Upgrade jaxcrm, or install an earlier {package}."
        ) from error


# JAX


def is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def eagerly() -> AbstractContextManager[None]:
    """Inside this, work on concrete values runs at once, even under the caller's `jit`."""
    return jax.core.eval_context()


def outermost() -> bool:
    """Whether no JAX transformation is under way."""
    trace_state = _find("jax.extend.core", "get_opaque_trace_state")
    here = trace_state()
    with eagerly():
        return here == trace_state()


def settings() -> dict[str, Any]:
    """JAX's options, as they are in this thread."""
    return jax.config.values


def is_symbolic_zero(tangent: Any) -> bool:
    return isinstance(tangent, _find("jax.custom_derivatives", "SymbolicZero"))


def custom_vmap(function: Callable[..., Any]) -> Any:
    return _find("jax.custom_batching", "custom_vmap")(function)


def gather_from_hosts(x: Any, tiled: bool = False) -> Any:
    return _find("jax.experimental.multihost_utils", "process_allgather")(x, tiled=tiled)


def reset_compilation_cache() -> None:
    _find("jax.experimental.compilation_cache.compilation_cache", "reset_cache")()


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of the caller's `shard_map` over which a value varies."""
    kind = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)).manual_axis_type
    return frozenset() if kind is None else kind.varying


def made_to_vary(x: Any, axes: frozenset[Any]) -> Any:
    missing = tuple(axes - varying_axes(x))
    return lax.pcast(x, missing, to="varying") if missing else x


# Equinox


def unvmap_any(flags: Array) -> Array:
    """Whether any flag is set, in any member of a `vmap`."""
    return _find("equinox.internal", "unvmap_any")(flags)


def unvmap_max(counts: Array) -> Array:
    """The largest count, over every member of a `vmap`."""
    return _find("equinox.internal", "unvmap_max")(counts)


# NumPyro


def gibbs(name: str) -> Any:
    """A part of NumPyro's framework for Gibbs kernels, on which `SlotGibbs` is built."""
    return _find("numpyro.infer.gibbs", name)


def gibbs_kernel() -> Any:
    """NumPyro's kernel that steps blocks in turn, with the state of `DiscreteHMCGibbs`."""
    state = _find("numpyro.infer.hmc_gibbs", "HMCGibbsState")
    return type("Gibbs", (gibbs("Gibbs"),), {"_state_cls": state})


def eval_provenance(function: Callable[..., Any], /, **arguments: Any) -> Any:
    """For each result of the function, the names of the arguments that it depends on."""
    return _find("numpyro.ops.provenance", "eval_provenance")(function, **arguments)


def promote_shapes(*arrays: Any) -> list[Any]:
    return _find("numpyro.distributions.util", "promote_shapes")(*arrays)


def tell_scan_of(kind: type, batch_shape: Callable[[Any], tuple[int, ...]]) -> None:
    """Tell NumPyro's `scan` the batch shape of such distributions, once it has stacked them."""

    def promote(law: Any) -> Any:
        promoted = copy.copy(law)
        promoted._batch_shape = batch_shape(law)
        return promoted

    with suppress(ImportError):  # this runs on import, and only `scan` needs it
        _find("numpyro.distributions.batch_util", "promote_batch_shape").register(kind, promote)


def being_enumerated() -> bool:
    """Whether NumPyro is summing sites out.

    `DiscreteHMCGibbs` asks a site for its values in the same way. Enumeration then passes an array
    of indices, which nothing tells from one row of as many slots, so a row must refuse beforehand.
    """
    module = sys.modules.get("numpyro.contrib.funsor.enum_messenger")
    if module is None:
        return False
    return any(isinstance(h, module.enum) for h in _find("numpyro.primitives", "_PYRO_STACK"))


def warn_outside_support(distribution: Any, value: Any) -> None:
    if distribution._validate_args:
        distribution._validate_sample(value)


def unwrap(reparam: Any, law: Any) -> tuple[Any, tuple[int, ...], int]:
    """A site's law without `expand` and `to_event`, its batch shape, and its event rank."""
    return reparam._unwrap(law)


def mask_of(masked: Any) -> Any:
    return masked._mask


def init_strategy_of(kernel: Any) -> Any:
    return kernel._init_strategy


def model_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return mcmc._args, mcmc._kwargs
