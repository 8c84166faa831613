"""Timers and table printing."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions: Callable[[], Any], rounds: int = 99, seconds: float = 5.0) -> list[float]:
    """The best time of each function after a warm-up. They take turns, and so share the noise."""
    best = [once(function) for function in functions]
    start = time.perf_counter()
    for _ in range(rounds):
        best = [min(old, once(function)) for old, function in zip(best, functions, strict=True)]
        if time.perf_counter() - start > seconds:
            break
    return best


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            value = seconds / size
            return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"
    return f"{seconds * 1e6:.0f} µs"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"


def header(title: str, columns: Sequence[str]) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
