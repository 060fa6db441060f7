"""Time the workloads on the default device, beside plain diffrax and a CUDA C kernel."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsta as sta
from benchmarks.cases.workloads import workload
from benchmarks.peers import cuda_peer
from benchmarks.peers.diffrax_peer import plain_sweep
from benchmarks.timing import timed

COLUMNS = (
    *("workload", "precision", "members", "first call [s]", "members/s"),
    *("with verify=0.02", "diffrax", "over it", "CUDA C", "over it"),
)
# The peers hold every member at once, and are at full speed from these sizes on.
_MOST_FOR_DIFFRAX, _MOST_FOR_CUDA = 10**6, 10**7
_MOST_FOR_DIFFRAX_ARMS = 10**5
# A call is repeated until so many are made, or so many seconds are spent.
_ROUNDS, _ENOUGH_SECONDS = 5, 0.5


class Row(NamedTuple):
    name: str
    precision: str
    size: int


class Entrant(NamedTuple):
    """This is a program that has been compiled."""

    run: Callable[[], Any]
    size: int
    first_call: float


def missing_peer() -> str | None:
    if importlib.util.find_spec("cupy") is None:
        return "The CUDA C kernel is skipped, as the package cupy is missing."
    if jax.default_backend() == "cpu":
        return "The CUDA C kernel is skipped, as there is no GPU."
    return None


def _warm(run: Callable[[], Any], size: int) -> Entrant:
    return Entrant(run, size, timed(run)[0])


def _ours(row: Row, verify: float) -> Entrant:
    protocol, ensemble = workload(row.name, row.size)

    def run() -> None:
        options = {"summary_only": True, "progress": False, "verify": verify}
        if failed := sta.sweep(protocol, ensemble, **options).num_failed:
            raise RuntimeError(f"{failed} members failed")

    return _warm(run, row.size)


@functools.cache
def _diffrax(row: Row) -> Entrant:
    return _warm(plain_sweep(row.name, row.size), row.size)


_plan = functools.cache(cuda_peer.cheapest_plan)


def _cuda(row: Row) -> Entrant | None:
    if missing_peer() or row.name not in cuda_peer.WORKLOADS:
        return None
    dtype, size = np.dtype(row.precision), min(row.size, _MOST_FOR_CUDA)
    return _warm(cuda_peer.on_the_gpu(_plan(row.name, dtype), dtype, size), size)


def builders(row: Row) -> list[Callable[[], Entrant | None]]:
    """Give what compiles each of a row's programs. They may run side by side."""
    most = _MOST_FOR_DIFFRAX_ARMS if row.name == "arm" else _MOST_FOR_DIFFRAX

    def in_precision(build: Callable, *args: Any) -> Entrant | None:
        with jax.enable_x64(row.precision == "float64"):
            return build(*args)

    fewer = row._replace(size=min(row.size, most))
    jobs = (_ours, row, 1.0), (_ours, row, 0.02), (_diffrax, fewer), (_cuda, row)
    return [functools.partial(in_precision, *x) for x in jobs]


def speed_of(row: Row, entrant: Entrant | None) -> float | None:
    """Give members a second, at best. Nothing else may be running."""
    if entrant is None:
        return None
    times: list[float] = []
    with jax.enable_x64(row.precision == "float64"):
        while len(times) < _ROUNDS and sum(times) < _ENOUGH_SECONDS:
            times.append(timed(entrant.run)[0])
    return entrant.size / min(times)


def cells(row: Row, first: Entrant | None, speeds: list[float | None]) -> list[str]:
    shown = lambda x: "-" if x is None else f"{x:.3g}"
    ours, sampled, *peers = speeds
    beside = [shown(y) for x in peers for y in (x, ours and x and ours / x)]
    own = first and first.first_call, ours, sampled
    return [row.name, row.precision, f"{row.size:.0e}", *map(shown, own), *beside]
