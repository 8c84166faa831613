"""Every private or unstable name of JAX, Equinox, NumPyro and XLA that the library uses.

When a new version of one of them breaks something, the mend belongs here.
"""

import sys
from typing import Any

import jax
from equinox.internal import unvmap_any
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental import multihost_utils, serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import get_opaque_trace_state
from numpyro import primitives
from numpyro.infer import gibbs
from numpyro.infer.hmc_gibbs import HMCGibbsState
from numpyro.ops.provenance import eval_provenance

__all__ = [
    "HMCGibbsState",
    "SymbolicZero",
    "custom_vmap",
    "eval_provenance",
    "gibbs",
    "serialize_executable",
    "unvmap_any",
]

Tracer = jax.core.Tracer
# Inside this, work on concrete values runs at once, even under the caller's `jit`.
eagerly = jax.core.eval_context
user_context = jax.make_user_context
gather_from_hosts = multihost_utils.process_allgather
reset_compilation_cache = compilation_cache.reset_cache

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


def settings() -> dict[str, Any]:
    """JAX's options, as they are in this thread."""
    return jax.config.values


def outermost() -> bool:
    """Whether no JAX transformation is under way."""
    here = get_opaque_trace_state()
    with eagerly():
        return here == get_opaque_trace_state()


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of the caller's `shard_map` over which a value varies."""
    kind = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)).manual_axis_type
    return frozenset() if kind is None else kind.varying


def made_to_vary(x: Any, axes: frozenset[Any]) -> Any:
    missing = tuple(axes - varying_axes(x))
    return lax.pcast(x, missing, to="varying") if missing else x


def being_enumerated() -> bool:
    """Whether NumPyro is summing sites out.

    `DiscreteHMCGibbs` asks a site for its values in the same way. Enumeration then passes an array
    of indices, which nothing tells from one row of as many slots, so a row must refuse beforehand.
    """
    module = sys.modules.get("numpyro.contrib.funsor.enum_messenger")
    return module is not None and any(isinstance(h, module.enum) for h in primitives._PYRO_STACK)


def warn_outside_support(distribution: Any, value: Any) -> None:
    if distribution._validate_args:
        distribution._validate_sample(value)


def mask_of(masked: Any) -> Any:
    return masked._mask


def init_strategy_of(kernel: Any) -> Any:
    return kernel._init_strategy


def model_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return mcmc._args, mcmc._kwargs
