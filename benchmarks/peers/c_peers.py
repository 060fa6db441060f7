"""The sweep workloads in C, as the machine's limit. They take what `numba_peers` take."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.by_hand import (
    DURATION,
    PID_EDGES,
    START,
    TRAVEL,
    input_table,
    reference,
    tableau,
)

_FLAGS = (
    "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC".split()
)


@functools.cache
def _kernel(workload: str, method: str) -> Any:
    compiler, matrix = shutil.which("gcc") or shutil.which("cc"), tableau(method)
    if compiler is None:
        raise OSError("there is no C compiler")
    rows = ",".join("{" + ",".join(map(repr, row)) + "}" for row in matrix.tolist())
    source = Path(__file__).with_name("sweep.c").resolve()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "settings.h").write_text(
            f"#define WORKLOAD '{workload}'\n#define STAGES {len(matrix)}\n"
            f"static const double A[][STAGES] = {{{rows}}};\n"
        )
        # Linked apart, as -ffast-math there would change this whole process's rounding.
        for arguments in (
            [*_FLAGS, "-I.", "-c", str(source)],
            ["-shared", "-fopenmp", "sweep.o", "-o", "sweep.so", "-lm"],
        ):
            built = subprocess.run(
                [compiler, *arguments], cwd=folder, capture_output=True, text=True
            )
            if built.returncode:
                raise OSError(built.stderr)
        kernel = ctypes.CDLL(str(Path(folder, "sweep.so"))).sweep
    kernel.argtypes = [ctypes.c_void_p, *[ctypes.c_long] * 2, *[ctypes.c_void_p] * 3]
    return kernel


def is_available() -> bool:
    try:
        _kernel("a", "rk3")
    except OSError as error:
        print(f"Skipping C: {error}")
        return False
    return True


def _run(kernel: Any, starts: np.ndarray, edges: np.ndarray, *table_and_given: Any):
    state, lengths = np.array(starts.T, order="C"), np.diff(edges)
    arrays = [x if x is None else np.ascontiguousarray(x) for x in table_and_given]
    pointers = [x if x is None else x.ctypes.data for x in (lengths, *arrays)]
    kernel(state.ctypes.data, len(starts), len(lengths), *pointers)
    return state.T


def _at_rest(q: np.ndarray, size: int) -> np.ndarray:
    return np.broadcast_to(np.append(q, 0 * q), (size, 2 * len(q)))


def initial_errors(method: str, steps: int) -> Callable:
    kernel, table = _kernel("a", method), input_table(method, steps)
    edges = np.linspace(0, DURATION, steps + 1)
    return lambda starts: _run(kernel, starts, edges, table, None)


def _noisy(kernel: Any, edges: np.ndarray, table: np.ndarray) -> Callable:
    def run(size: int, noise: np.ndarray | None = None) -> np.ndarray:
        given = None if noise is None else noise.transpose(1, 2, 0)
        return _run(kernel, _at_rest(START, size), edges, table, given)

    return run


def input_noise(method: str) -> Callable:
    edges = np.linspace(0, DURATION, 1001)
    return _noisy(_kernel("b", method), edges, input_table(method, 1000))


def pid(method: str) -> Callable:
    wanted = START + np.outer(reference(PID_EDGES)[0], TRAVEL)
    return _noisy(_kernel("c", method), PID_EDGES, wanted)


def three_link(method: str) -> Callable:
    def run(start: np.ndarray, masses: np.ndarray, table: np.ndarray, duration: float):
        edges, starts = (
            np.linspace(0, duration, len(table) + 1),
            _at_rest(start, len(masses)),
        )
        return _run(_kernel("d", method), starts, edges, table, masses.T)

    return run
