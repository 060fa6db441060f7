"""The engine is the one way to solve members. Untraced, it also chooses steps and hands
out chunks.
"""

import contextlib
import copy
import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments import float_type
from ...compiler._backend import Backend, is_traced, on_cpu, on_the_host
from ...compiler._cache import remembered
from ...mechanics._rates import may_be_narrow
from ...protocols._base import AbstractProtocol
from ...protocols._kept import kept
from ...protocols._reference import fastest_rate
from ..ensembles import MAX_MEMBERS, NO_NOISE, Holds, Members, quickest_rate, timed
from ..integration import (
    RADAU,
    Mesh,
    Wanted,
    as_tolerance,
    record_rows,
    requested,
    segments,
)
from ..observables import Observables
from ..results import Ends
from . import _chunk_layout
from ._accuracy import ADAPTIVE, ADAPTIVE_TRIES, SETTLED, Outcome
from ._calibration import BEYOND_LUCK, is_costly, most_steps
from ._chunk_layout import ChunkLayout, local_devices
from ._chunks import solve_chunk
from ._probing import PROBES
from ._scheme import Scheme

# A member that misses the tolerance gets these many times the steps, one after another.
_FINER = (2, 4, 8)
# At this many times the steps, a smooth run's error falls far below `BEYOND_LUCK`.
_ORDER_TEST = 4
# With this many steps, that test looks for a brief kink as densely as the adaptive solver.
_DENSE_STEPS = 32
# A sampled member has missed the tolerance if its estimate is beyond the first multiple of that,
# or a finer solve shows it beyond the second, which leaves room for the members not sampled.
_SURELY_MISSED, _CLEAR = 8, 0.5
# About as many steps as an adaptive solve is worth.
_ADAPTIVE_STEPS = 1000
# Steps of one member that a core takes in a tenth of a second or so. A GPU would have to
# compile for each step count, so calibration and a few retries are left to the CPU.
_LITTLE_WORK = 2**20
# So many runs choose the steps, where the unperturbed one lacks the motion that all members have.
_FORCED_RUNS = 64
# Probes fill no more than so many of the user's chunks, as each is a call.
_PROBE_CHUNKS = 16


class Pass(NamedTuple):
    """This is one way to solve some members: with `factor` times the `steps`, or to
    their `aims`.
    """

    members: Members
    numbers: range | np.ndarray
    methods: tuple[str, ...]
    steps: int
    factor: float = 1
    # Each member's aim, and its result so far.
    aims: tuple | None = None
    is_extra: bool = False
    tries: tuple[int, int] = (0, ADAPTIVE_TRIES)
    fast_trig: bool = True
    threaded: bool = False
    # Whether a second solve estimates each member's error.
    verified: bool = True
    # Whether steps are cut at the input's limits.
    cuts: bool = False


class Engine:
    """This solves any members of one ensemble under one protocol, each as if it were alone.

    Args:
        times: where to record each run.
        observables: what to observe of each.
        only_states: whether the record becomes outputs of q and v, as it does for a sweep.
        capped: whether the default tolerance has its upper bound in raw units.
        also: anything else that will be traced if the runs are.
    """

    def __init__(
        self,
        protocol: AbstractProtocol,
        members: Members,
        holds: Holds,
        *,
        tol: Any = None,
        steps: int | None = None,
        chunk_size: int | None = None,
        cpu_chunk: int = _chunk_layout.CPU_CHUNK,
        times: Any = (),
        observables: Observables | None = None,
        only_states: bool = False,
        capped: bool = True,
        backend: Backend | None = None,
        also: Any = None,
    ):
        self.protocol, self.members = kept(protocol), timed(members, holds, protocol)
        self.traced = is_traced(
            self.protocol, members, holds, tol, times, observables, also
        )
        self.wanted, self._backend = Wanted(observables or {}, len(times)), backend
        self.chunk_size, self._cpu_chunk = chunk_size, cpu_chunk
        self.noise_hold = None if holds is NO_NOISE else holds.length_in(protocol)

        def want_states(mesh: Mesh) -> None:
            if only_states and len(times):
                rows = record_rows(mesh, len(times))
                self.wanted = dataclasses.replace(self.wanted, rows=rows)

        def make() -> Scheme:
            mesh = segments(self.protocol, holds, times)
            want_states(mesh)
            tolerance = as_tolerance(tol, self.protocol, members)
            if not capped:
                tolerance = tolerance._replace(
                    cap=np.full(np.shape(tolerance.cap), np.inf, float_type())
                )
            nominal = None if self.traced else self._solve_nominal
            return Scheme(self.protocol, members, mesh, tolerance, steps, nominal)

        problem = requested(tol, self.protocol, members), holds, times, steps, capped
        problem += members.stochastic_forcing(), on_cpu()
        self.scheme: Scheme = make() if self.traced else remembered(problem, make)
        want_states(self.scheme.mesh)
        if not (self.traced or steps):
            self._suit_the_members(problem)

    def _is_watched(self) -> bool:
        """Tell whether there are outputs from along the way, which the verdict does not cover."""
        return bool(self.wanted.observables) or self.wanted.rows is not None

    def member_bytes(self) -> int:
        """Return the memory of one member's results."""
        blank = Ends.blank(1, self.protocol.transfer, self.wanted)
        return sum(x.nbytes for x in jax.tree.leaves(blank))

    def with_rows(self, rows: dict[str, np.ndarray], key: np.ndarray) -> "Engine":
        """Return an engine that takes the same steps, for members with these rows and this key."""
        self = copy.copy(self)
        self.members = self.members._replace(rows=rows, key=key)
        return self

    def _suit_the_members(self, problem: tuple) -> None:
        """Suit the steps to quick members, to a narrow feature of the force, and to limits."""
        transfer, scheme = self.protocol.transfer, self.scheme
        u = np.zeros(transfer.num_inputs, transfer.start.dtype)
        is_narrow = may_be_narrow(transfer.system, transfer.start, u)
        counts_turns = scheme.kind.has_contacts and not on_cpu()
        may_differ = (
            self._is_watched() or scheme.may_ring or scheme.kind.can_cut or counts_turns
        )
        if not (is_narrow or may_differ or self.members.varies_parameters()):
            return
        count = PROBES
        if self.chunk_size:
            count = min(count, _PROBE_CHUNKS * self.chunk_size)
        if self.members.rows and not self.members.distributions:
            count = min(count, *map(len, self.members.rows.values()))
        probes = self.members.probes(count).widened()
        rate = lambda: (
            quickest_rate(self.protocol, self.members, impacts=False),
            fastest_rate(self.protocol),
        )
        solve = functools.partial(self._solve_extra, probes)
        make = lambda: scheme.for_members(solve, rate, is_narrow, self._is_watched())
        self.scheme = remembered((problem, probes, self.wanted), make)

    def _solve_extra(
        self, members: Members, scheme: Scheme, steps: int, factor: float
    ) -> Outcome:
        """Solve runs that are none of the ensemble's."""
        self.scheme, numbers = scheme, range(len(members.number))
        job = Pass(members, numbers, scheme.methods, steps, factor, is_extra=True)
        return self._outcome(job._replace(cuts=scheme.cuts), lambda count: None)

    def _solve_nominal(self, *how: Any) -> Outcome:
        size = _FORCED_RUNS if self.members.stochastic_forcing() else 1
        nominal = self.members.unperturbed(self.protocol.transfer.system, size)
        return self._solve_extra(nominal._replace(number=np.arange(size)), *how)

    def _length(self, job: Pass) -> int:
        """Return about how many steps one member takes."""
        more = _ADAPTIVE_STEPS if job.methods == ADAPTIVE else 0
        return math.ceil(job.factor * max(job.steps, self.scheme.mesh.size)) + more

    def _gpu_room(self, job: Pass) -> int:
        work = self._length(job) * self.scheme.kind.cost
        n = self.protocol.transfer.num_coordinates
        room = _chunk_layout.gpu_room(local_devices()[0], job.members, n, work)
        room = min(room, _chunk_layout.room_for_results(self.member_bytes()))
        return min(self.chunk_size or room, room)

    def _layout(self, job: Pass) -> ChunkLayout:
        devices, size = local_devices(), len(job.numbers)
        devices = devices[:1] if self.wanted.is_whole_record else devices
        if not on_cpu():
            most = self._gpu_room(job)
            return _chunk_layout.gpu_layout(devices, size, most, job.is_extra)
        tile = _chunk_layout.cpu_tile(job.members, self.scheme.kind)
        steps = self._length(job)
        if job.methods == ADAPTIVE:
            tile = _chunk_layout.ADAPTIVE_CPU_TILE
        tile = _chunk_layout.for_long_runs(tile, size, max(steps, self.scheme.radians))
        # A wider tile is of quicker members, so it takes as many tiles to repay a call.
        room = max(
            self._cpu_chunk, _chunk_layout.CPU_CHUNK * tile // _chunk_layout.CPU_TILE
        )
        room = min(room, _chunk_layout.room_for_results(self.member_bytes()))
        most = min(self.chunk_size or room, room)
        tile = min(tile, _chunk_layout.room_for_tables(job.members))
        return _chunk_layout.cpu_layout(devices, job.members, size, most, tile, steps)

    def _program(self, job: Pass, known_length: bool, **options: Any) -> Callable:
        """Return the function from a chunk's members, aims and counts to its outcome."""
        scheme, backend = self.scheme, self._backend or Backend(on_cpu())
        trial = scheme.trial(
            job.steps, job.factor, job.methods, job.tries, known_length, job.verified
        )
        problem = self.protocol, trial, scheme.tolerance, self.wanted
        if job.methods == ADAPTIVE:
            problem = lax.stop_gradient(problem) if self.traced else problem
        backend = backend._replace(
            threaded=job.threaded, final=not self.traced, cuts=job.cuts
        )
        if scheme.kind.has_contacts and not (
            backend.cpu or self.traced or job.is_extra
        ):
            backend = backend._replace(spare_turns=scheme.spare_turns)
        backend = backend if job.fast_trig else backend.exact()
        methods = job.methods if job.verified else job.methods[-1:]
        options |= {"methods": methods, "backend": backend}
        return lambda *chunk: solve_chunk(*chunk, *problem, **options)

    def each_chunk(
        self, job: Pass, read: Callable[[ChunkLayout, list, Outcome], Any]
    ) -> Any:
        """Return `read` of each chunk's layout, devices' parts and outcome, which is not waited
        for.
        """
        work = len(job.numbers) * self._length(job)
        is_small = self.wanted.is_whole_record or (
            job.is_extra and work <= _LITTLE_WORK
        )
        with on_the_host() if is_small else contextlib.nullcontext():
            layout = self._layout(job)
            devices = layout.devices if len(layout.devices) > 1 else ()
            known_length = not (is_small or on_cpu())
            solve = self._program(job, known_length, tile=layout.tile, devices=devices)

            def own(part: range) -> tuple:
                rows = slice(part.start, part.stop)
                aims = jax.tree.map(lambda x: x[rows], job.aims)
                return *job.members.take(job.numbers[rows])[:2], aims

            def run(chunk: range) -> Any:
                parts = layout.parts(chunk)
                number, rows, aims = layout.packed(list(map(own, parts)))
                members = job.members._replace(number=number, rows=rows)
                counts = np.array(list(map(len, parts)), np.int32)
                return read(layout, parts, solve(members, aims, counts))

            return layout.run(run, len(job.numbers))

    def _outcome(self, job: Pass, report: Callable) -> Outcome:
        whole, lock = [], threading.Lock()

        def read(layout: ChunkLayout, parts: list[range], outcome: Outcome) -> None:
            arrays, size = jax.tree.map(np.asarray, outcome), len(job.numbers)
            with lock:
                empty = lambda x: np.empty((size, *x.shape[1:]), x.dtype)
                whole[:] = whole or jax.tree.map(empty, arrays)
            layout.unpack(parts, arrays, whole)
            report(sum(map(len, parts)))

        self.each_chunk(job, read)
        return Outcome(*whole)

    def _traced_outcome(self, job: Pass) -> Outcome:
        members = job.members.take(job.numbers)
        members = lax.stop_gradient(members) if job.methods == ADAPTIVE else members
        size, tile = len(job.numbers), self.chunk_size
        if not on_cpu():
            tile = (tile or size) | 1
        elif job.methods != ADAPTIVE and not is_costly(self.scheme.kind):
            wide = _chunk_layout.threaded_tile(min(size, tile or size))
            job, tile = job._replace(threaded=bool(wide)), tile or wide
        tile = tile or _chunk_layout.TRACED_CPU_TILE
        tile = min(tile, _chunk_layout.room_for_tables(members))
        solve = self._program(job, True, tile=tile, devices=())
        outcome = solve(members, job.aims, None)
        # A GPU would merge the scoring into the caller's sums, and run out of registers.
        return outcome if on_cpu() else lax.optimization_barrier(outcome)

    def _with_adaptive_values(self, job: Pass, result: Outcome) -> Outcome:
        """Solve again: a kinked run takes its value from the adaptive solver, and keeps its
        derivative.
        """
        kinked = lambda x: jnp.expand_dims(result.kinked, range(1, x.ndim))
        aims = lax.stop_gradient(jnp.where(kinked(result.aim), result.aim, jnp.nan))
        exact = self._traced_outcome(
            job._replace(methods=ADAPTIVE, aims=(aims, jnp.zeros_like(aims)))
        )

        def replaced(x: Any, y: Any) -> Any:
            if x.dtype == bool:
                return jnp.where(kinked(x), y, x)
            # An observable may be undefined on the fixed steps alone.
            moved = x + lax.stop_gradient(jnp.where(kinked(x), y - x, 0))
            return jnp.where(kinked(x) & jnp.isnan(x), y, moved)

        exact = jax.tree.map(replaced, result, lax.stop_gradient(exact))
        # A fixed-step run that diverged has left nothing to mend.
        return exact._replace(ok=exact.ok & jnp.isfinite(exact.final).all(axis=(1, 2)))

    def first_pass(self, numbers: range | np.ndarray, verified: bool = True) -> Pass:
        how = self.scheme.methods, self.scheme.steps
        return Pass(
            self.members, numbers, *how, verified=verified, cuts=self.scheme.cuts
        )

    @np.errstate(invalid="ignore")  # Diverged members are infinite.
    def any_misses(self, numbers: np.ndarray, report: Callable) -> bool:
        """Tell whether the first pass leaves any of these members beyond the tolerance."""
        first = self._outcome(job := self.first_pass(numbers), report)
        # Kinks show without a second solve, and those members are solved again anyway.
        doubted = first.is_solvable & ((first.excess > 1) | ~first.ok)
        if not (rows := np.flatnonzero(doubted & ~first.kinked)).size:
            return False
        if not (first.excess[rows] < _SURELY_MISSED).all():
            return True
        # The estimate errs on the safe side, so a finer solve has the last word.
        job = job._replace(numbers=numbers[rows], factor=_FINER[0], is_extra=True)
        finer = self._outcome(job, lambda count: report(0))
        error = np.abs(finer.final - first.final[rows]) / finer.aim
        return not (error.max(axis=(1, 2)) + finer.excess <= _CLEAR).all()

    def round_size(self) -> int:
        """Count the fewest members that keep every core or GPU busy, with no further program."""
        layout = self._layout(job := self.first_pass(range(MAX_MEMBERS)))
        each = layout.tile * (layout.threads - 1) if on_cpu() else self._gpu_room(job)
        return each * len(layout.devices)

    @np.errstate(invalid="ignore")  # Diverged members are infinite.
    def improved(self, numbers: np.ndarray, result: Outcome, tick: Callable) -> Outcome:
        """Solve again, in place, the members that missed the tolerance or met a kink."""
        steps, kind = self.scheme.steps, self.scheme.kind
        if not (is_verified := result.aim is not None):
            result = result._replace(aim=np.full_like(result.final, np.nan))

        def redo(which: Any, **how: Any) -> None:
            rows = np.flatnonzero(which & result.is_solvable)
            job = self.first_pass(numbers[rows])._replace(is_extra=True, **how)
            if len(rows) == 0 or job.factor * job.steps > 2 * max(
                most_steps(self.scheme.radians), steps
            ):
                return
            if job.methods == ADAPTIVE:
                job = job._replace(aims=(aims[rows], np.nan_to_num(result.final[rows])))
            better = self._outcome(job, lambda count: tick())
            # Branches that leave the order of convergence whole are no kinks. A limit is one.
            agrees = np.abs(better.final - result.final[rows]) <= better.aim
            smooth = agrees.all(axis=(1, 2)) & (better.excess <= BEYOND_LUCK)
            better = better._replace(kinked=better.kinked & (kind.saturates | ~smooth))
            jax.tree.map(lambda x, y: x.__setitem__(rows, y), result, better)

        cuts = self.scheme.cuts or bool(kind.can_cut and result.kinked.any())
        if cuts:
            for factor in (1, _ORDER_TEST)[self.scheme.cuts :]:
                redo(result.kinked, factor=factor, cuts=True)
        elif not kind.saturates:
            factor = max(_ORDER_TEST, math.ceil(_DENSE_STEPS / steps))
            redo(result.kinked, factor=factor)
        if not is_verified:
            redo(np.isnan(result.aim).all(axis=(1, 2)), cuts=cuts)
        # A few members may be far quicker than those that chose the steps.
        quickest = math.ceil(self.scheme.radians / max(steps, self.scheme.mesh.size))
        for factor in sorted({*_FINER, *(quickest * x for x in _FINER if quickest)}):
            redo((result.excess > 1) & ~result.kinked, factor=factor, cuts=cuts)
        if self.protocol.transfer.system._has("lag") and not kind.stops:
            for factor in _FINER:  # A short lag is stiff.
                redo(
                    (result.excess > 1) & ~result.kinked,
                    methods=(RADAU,),
                    factor=4 * factor,
                )
        aims = result.aim.copy()
        adapt = functools.partial(redo, methods=ADAPTIVE, steps=0, cuts=False)
        # The polynomial sine gives NaN for huge angles, so a diverged member gets XLA's own.
        diverged = lambda: ~np.isfinite(result.final).all(axis=(1, 2))
        sound = (~result.ok | result.kinked) & ~diverged()
        adapt(sound, tries=(0, 2))
        # Apart, as a tile goes on for as long as any of its members is unsettled.
        adapt(
            sound & ~diverged() & (result.excess > SETTLED), tries=(2, ADAPTIVE_TRIES)
        )
        adapt(diverged(), fast_trig=False)
        return result

    def solve(self, numbers: Any) -> Outcome:
        """Solve these members, and again those whose first result cannot be trusted."""
        job = self.first_pass(numbers)
        if self.traced:
            result = self._traced_outcome(job)
            if self.scheme.kind.may_kink:
                return self._with_adaptive_values(job, result)
            return result
        result = self._outcome(job, lambda count: None)
        if result.doubtful.any():
            return self.improved(np.asarray(numbers), result, lambda: None)
        return result
