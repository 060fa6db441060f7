"""The one way to solve members. Untraced, it also chooses steps and hands out chunks."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments import check_memory, on_device
from ..compiler._backend import Backend, count_cores, in_this_context, is_traced, on_cpu
from ..protocols._base import AbstractProtocol
from ..protocols._kept import kept
from ._accuracy import REFINEMENT, Outcome
from ._calibration import (
    BEYOND_LUCK,
    MAX_STEPS,
    TRACED_STEPS,
    Calibration,
    choose_method,
)
from ._chunks import (
    ADAPTIVE_CPU_CHUNK,
    CPU_CHUNK,
    bytes_per_member,
    default_chunk,
    local_devices,
    solve_chunk,
)
from ._members import Holds, Members
from ._mesh import padded, segments, stack_padded, subdivide
from ._tolerance import as_tolerance
from ._traits import traits

# A member that misses the tolerance gets these many times the steps, one after another.
_FINER = (2, 4, 8)
# At this many times the steps, a smooth run's error falls far below `BEYOND_LUCK`.
_ORDER_TEST = 4
# With this many steps, that test looks for a brief kink as densely as the adaptive solver.
_DENSE_STEPS = 32


class Engine:
    """Solves any members of one ensemble under one protocol, each as if it were alone.

    Args:
        size: about how many members will be solved at once.
        times: where to record each run.
        capped: whether the default tolerance has its upper bound in raw units.
        also: anything else that will be traced if the runs are.
    """

    def __init__(
        self,
        protocol: AbstractProtocol,
        members: Members,
        holds: Holds,
        size: int,
        *,
        tol: Any = None,
        steps: int | None = None,
        chunk_size: int | None = None,
        times: Any = (),
        capped: bool = True,
        backend: Backend | None = None,
        also: Any = None,
    ):
        self.protocol, self.members = kept(protocol), members
        self.traced = is_traced(self.protocol, members, holds, tol, times, also)
        self.mesh, self.outputs = segments(self.protocol, holds, times), len(times)
        self.tolerance = as_tolerance(tol, self.protocol, members)
        if not capped:
            self.tolerance = self.tolerance._replace(cap=np.inf * self.tolerance.cap)
        self.kind, self.backend = traits(self.protocol), backend or Backend(on_cpu())
        self.method = choose_method(self.kind, self.mesh, self.traced)
        self.devices = local_devices()[: 1 if self.traced or self.outputs else None]
        self.chunk_size = (
            min(chunk_size, size) if chunk_size else self._usual_chunk(size)
        )
        check_memory(
            f"`chunk_size` = {self.chunk_size:.3g}",
            float(self.chunk_size) * bytes_per_member(protocol, members),
            "Lower it, or leave it out.",
        )
        self._pairs: dict[tuple[int, float], Any] = {}
        self.steps = steps or (
            TRACED_STEPS[self.method] if self.traced else self._calibrated()
        )

    def _usual_chunk(self, size: int) -> int:
        if self.traced:
            return CPU_CHUNK if on_cpu() else size
        return default_chunk(self.protocol, self.members, size, self.devices[0])

    def _side_by_side(self, function: Callable, items: Sequence) -> None:
        if len(items) == 1:
            return function(items[0])
        # One more thread than can compute, to prepare the next chunk meanwhile.
        busy = max(1, count_cores() // len(self.devices)) if on_cpu() else 1
        with ThreadPoolExecutor(busy + 1) as pool:
            list(pool.map(in_this_context(function), items))

    def _calibrated(self) -> int:
        count = self.chunk_size * len(self.devices)
        nominal = self.members.unperturbed(self.protocol.transfer.system, count)

        def solve(steps: int, factor: float) -> Outcome:
            result = self._run(nominal, None, self.method, self._meshes(steps, factor))
            return jax.tree.map(lambda x: x[0], result)

        calibration = Calibration(
            solve, self.mesh, self.method, self.kind, self.tolerance
        )
        if on_cpu() and count_cores() > len(self.devices):
            self._side_by_side(
                lambda x: calibration.solve(*x), calibration.likely_solves()
            )
        return calibration.steps()

    def _meshes(self, steps: int, factor: float = 1) -> Any:
        if (steps, factor) not in self._pairs:
            pair = [subdivide(self.mesh, steps, factor * x) for x in (1, REFINEMENT)]
            self._pairs[steps, factor] = pair if self.traced else stack_padded(pair)
        return self._pairs[steps, factor]

    def _run(self, members: Members, aims: Any, method: str, meshes: Any) -> Outcome:
        arguments = members, aims, self.protocol, meshes, self.tolerance
        if self.traced and method == "adaptive":
            arguments = lax.stop_gradient(arguments)
        result = solve_chunk(
            *arguments,
            method=method,
            outputs=self.outputs,
            devices=self.devices if len(self.devices) > 1 else (),
            backend=self.backend,
        )
        return result if self.traced else jax.tree.map(np.asarray, result)

    def _in_a_loop(self, numbers: Any, aims: Any, method: str, meshes: Any) -> Outcome:
        """Equal chunks, padded, so that the stepping code is compiled once."""
        size = len(numbers)
        if (chunks := math.ceil(size / self.chunk_size)) == 1:
            return self._run(self.members.take(numbers), aims, method, meshes)
        rows = np.arange(size + -size % chunks).clip(max=size - 1).reshape(chunks, -1)

        def run(own: tuple) -> Outcome:
            members = self.members._replace(number=own[0], rows=own[1])
            return self._run(members, own[2], method, meshes)

        chosen = self.members.take(numbers[rows])
        result = lax.map(run, (*chosen[:2], None if aims is None else aims[rows]))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], result)

    def _in_threads(
        self, numbers: np.ndarray, aims: Any, method: str, meshes: Any, report: Callable
    ) -> Outcome:
        adaptive, chunk = method == "adaptive", self.chunk_size
        chunk = min(chunk, ADAPTIVE_CPU_CHUNK) if adaptive and on_cpu() else chunk
        chunk *= len(self.devices)

        whole, lock = [], threading.Lock()

        def run(start: int) -> None:
            count = min(chunk, len(numbers) - start)
            rows = start + np.minimum(np.arange(chunk), count - 1)
            own = self.members.take(numbers[rows]), None if aims is None else aims[rows]
            result = self._run(*own, method, meshes)
            with lock:
                empty = lambda x: np.empty((len(numbers), *x.shape[1:]), x.dtype)
                whole[:] = whole or [x if x is None else empty(x) for x in result]
            for into, part in zip(whole, result):
                if part is not None:
                    into[start : start + count] = part[:count]
            report(count)

        self._side_by_side(run, range(0, len(numbers), chunk))
        return Outcome(*whole)

    def _mended(self, numbers: Any, result: Outcome) -> Outcome:
        """A kinked run takes its value from the adaptive solver, and keeps its derivative."""
        kinked = lambda x: jnp.expand_dims(result.kinked, range(1, x.ndim))
        aims = jnp.where(kinked(result.aim), result.aim, jnp.nan)
        exact = self._in_a_loop(numbers, aims, "adaptive", self.mesh)

        def mend(x: Any, y: Any) -> Any:
            if x.dtype == bool:
                return jnp.where(kinked(x), y, x)
            return x + lax.stop_gradient(jnp.where(kinked(x), y - x, 0.0))

        mended = jax.tree.map(mend, result, lax.stop_gradient(exact))
        # A fixed-step run that diverged has left nothing to mend.
        return mended._replace(
            ok=mended.ok & jnp.isfinite(mended.final).all(axis=(1, 2))
        )

    def _improve(self, numbers: np.ndarray, result: Outcome, report: Callable) -> None:
        """Solve again, in place, the members that missed the tolerance or met a kink."""

        def redo(which: Any, factor: int | None) -> None:
            rows = np.flatnonzero(which & result.positive_mass)
            if len(rows) == 0 or (factor or 0) * self.steps > 2 * MAX_STEPS:
                return
            how = (result.aim[rows], "adaptive", on_device(padded(self.mesh)))
            if factor is not None:
                how = (None, self.method, self._meshes(self.steps, factor))
            better = self._in_threads(numbers[rows], *how, report)
            # Branches that leave the order of convergence whole are no kinks.
            agrees = np.abs(better.final - result.final[rows]) <= better.aim
            smooth = agrees.all(axis=(1, 2)) & (better.excess <= BEYOND_LUCK)
            better = better._replace(kinked=better.kinked & ~smooth)
            jax.tree.map(lambda x, y: x.__setitem__(rows, y), result, better)

        if not self.kind.saturates:  # A limit is a true kink.
            redo(result.kinked, max(_ORDER_TEST, math.ceil(_DENSE_STEPS / self.steps)))
        for factor in _FINER:
            redo((result.excess > 1) & ~result.kinked, factor)
        redo(~result.ok | result.kinked, None)

    def solve(self, numbers: Any, report: Callable = lambda count: None) -> Outcome:
        """Solve these members, and again those whose first result cannot be trusted."""
        first = numbers, None, self.method, self._meshes(self.steps)
        if self.traced:
            result = self._in_a_loop(*first)
            return self._mended(numbers, result) if self.kind.may_kink else result
        result = self._in_threads(*first, report)
        with np.errstate(invalid="ignore"):  # Diverged members are infinite.
            self._improve(numbers, result, lambda _: report(0))
        return result
