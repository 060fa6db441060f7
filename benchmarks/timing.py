"""Timing and printing for the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def best_times(functions: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Each function's fastest call. They take turns, so that noise hits them alike."""
    times = [[timed(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times)]


def begin_benchmark(show: Callable[[str], None] = print) -> None:
    """Print the machine, and see to it that no earlier run's programs shorten a first call."""
    os.environ["JAXSTA_CACHE_DIR"] = ""
    device = jax.devices()[0].device_kind
    show(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{os.cpu_count()} cores, on {device}"
    )


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence]) -> None:
    table = [header, *([str(x) for x in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table)]
    print(f"\n{title}")
    for row in table:
        print(
            "  " + "  ".join(x.ljust(width) for x, width in zip(row, widths)).rstrip(),
            flush=True,
        )
