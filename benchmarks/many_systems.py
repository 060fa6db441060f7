"""Memory and memory mappings while one process designs and sweeps many different systems."""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.timing import begin_benchmark, print_table
from jaxsta.compiler._cache import count_mappings

ROWS = 10


def resident_gigabytes() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e9


def use(number: int) -> None:
    """Each system has a constant of its own, so that none shares another's code."""
    stiffness = 1 + number / 100
    system = sta.System(lambda q, v, p: v @ v / 2 + stiffness * jnp.cos(q[0]))
    move = sta.shortcut(sta.Transfer(system, 0, 1), 1.0)
    result = sta.sweep(move, sta.Ensemble(np.zeros((2, 1))))
    assert np.all(result.ok) and np.max(result.state_error) < 2e-6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=500)
    count, rows = parser.parse_args().count, []
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    begin_benchmark()
    for numbers in np.array_split(np.arange(count), ROWS):
        began, peaks = time.perf_counter(), np.zeros(2)
        for number in numbers.tolist():
            use(number)
            peaks = np.maximum(peaks, (count_mappings(), resident_gigabytes()))
        each = (time.perf_counter() - began) / len(numbers)
        rows.append(
            (numbers[-1] + 1, f"{peaks[0]:,.0f}", f"{peaks[1]:.3f}", f"{each:.1f}")
        )
        print(*rows[-1], flush=True)
    header = ("systems", "most mappings", "most memory [GB]", "time for each [s]")
    print_table("Since the row before (Linux only)", header, rows)


if __name__ == "__main__":
    main()
