"""Solve one member, and judge whether its final state meets the tolerance.

A verified member is solved twice: on two meshes, or by two methods. The better solve gives the
result, and their difference gives Richardson's estimate of the global error.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import has_tracer
from ...compiler._backend import Backend
from ...compiler._program import in_kernels
from ...compiler._scalars import join, split
from ...mechanics._equations import Phase, has_positive_mass, mass_matrix
from ...mechanics._transfer import Transfer
from ...mechanics.model._drive import has_drive, is_causal
from ...mechanics.model._friction import contact_count
from ...protocols._base import AbstractProtocol, run_end
from ..ensembles import Members
from ..integration import (
    Adaptive,
    Mesh,
    Run,
    Timetable,
    Tolerance,
    Wanted,
    beyond_rounding,
    integrate_member,
    no_impacts,
    padded,
    record_columns,
    subdivide,
    timetable,
    traits,
)
from ..results import (
    OBSERVED,
    PATHS,
    Ends,
    blank_outputs,
    ends_of,
    errors_at,
    if_defined,
    in_the_trap,
    observed_outputs,
    state_of,
    with_prefix,
)

ADAPTIVE, LOW_PAIR, HIGH_PAIR = ("adaptive",), ("rk3", "rk4"), ("rk4", "tsit5")
REFINEMENT = 1.5
# The finer mesh's error is taken to fall at these orders, well below the methods' own.
_ASSUMED_ORDER = {"rk4": 3.0, "tsit5": 3.5, "dopri8": 4.5, "radau": 2.5}
# On one mesh, RK4 is not even taken to be better than RK3.
_GAIN_OF_RK4 = 0.5
# Tsit5 is better than RK4 by about 30 over the radians of the quickest motion in a step. A
# twelfth of that is assumed, up to 40 times, where luck fools it as seldom as two meshes.
_GAIN_OF_TSIT5, _FEWEST_RADIANS = 2.5, 1 / 16
# Each adaptive solve's tolerance, as a fraction of the aim. It is so much tighter than the
# last that their difference exceeds its error. Across a kink Tsit5's own estimate may be a
# thousand times too low, so the first two are that far apart.
_TIGHTENING = np.array([2e-2, 2e-5, 2e-7, 2e-8])
ADAPTIVE_TRIES = len(_TIGHTENING)
# Two of them settle a member if they agree to this fraction of its aim.
SETTLED = 0.5
# Its steps are no longer than the move over 61, 103, ...: short and unlike each other, so
# that no two solves leap the same brief kink.
_FEWEST_STEPS, _MORE_STEPS = 61, 42


class Outcome(NamedTuple):
    """This is a member's result, with the verdict on it."""

    final: Float[Array, "*members 2 coordinates"]
    outputs: dict[str, Array]
    # The error aimed for, which is None without a second solve, and the largest estimated error
    # as a fraction of that.
    aim: Float[Array, "*members 2 coordinates"] | Any
    excess: Float[Array, "*members"]
    ok: Bool[Array, "*members"]
    # Not if it starts with no positive mass or inside a stop, or has a negative lag or delay, or
    # too many impacts.
    is_solvable: Bool[Array, "*members"]
    kinked: Bool[Array, "*members"]
    record: Array | None
    impacts: Array | None
    spare_turns: Array | None

    @property
    def doubtful(self) -> Bool[Array, "*members"]:
        """Tell whether the member must be solved again."""
        return self.is_solvable & ((self.excess > 1) | self.kinked | ~self.ok)

    def ends(self) -> Ends:
        ok = if_defined(self.ok, self.outputs)
        return Ends(self.final[:, 0], self.final[:, 1], ok, self.outputs)

    @staticmethod
    def blank(
        size: int, transfer: Transfer, wanted: Wanted, verified: bool
    ) -> "Outcome":
        state, number = jnp.zeros((size, 2, transfer.num_coordinates)), jnp.zeros(size)
        record, *others = _blank_record(transfer, wanted, True, size)
        record = record if wanted.is_whole_record else None
        named, aim = (
            blank_outputs(size, transfer, jnp, wanted),
            state if verified else None,
        )
        return Outcome._make(
            [state, named, aim, number, *[number > 0] * 3, record, *others]
        )


class Trial(NamedTuple):
    """This holds the steps of a member's solves: in one padded table, or in a table for each."""

    tables: list[Timetable]
    # By how much the difference of two solutions exceeds the better one's error. None if only
    # the better one is made.
    gain: Float[Array, ""] | None
    # The number of the first adaptive solve, and of the one after the last.
    tries: Int[Array, " 2"]
    # The steps that those must take across the move, and may take in a segment, beyond the usual.
    budget: Float[Array, " 2"]


def _blank_record(
    transfer: Transfer, wanted: Wanted, is_final: bool, *leading: int
) -> tuple[Array | None, Array | None, Array | None]:
    """Return a run's `record`, `impacts` and `spare_turns`."""
    has_stops = transfer.system._has("gaps")
    has_turns = has_stops or contact_count(transfer.system, transfer.start)
    turns = jnp.zeros(leading, np.int32) if has_turns else None
    if not wanted.times:
        return None, None, turns
    columns = record_columns(transfer)
    impacts = (
        no_impacts(is_final, *leading) if has_stops and wanted.is_whole_record else None
    )
    return jnp.zeros((*leading, wanted.times + 1, columns)), impacts, turns


def _worst(error: Array, allowed: Array) -> Array:
    ratio = error / allowed
    # Not left to `max`, which may drop a NaN once it is vectorised.
    return jnp.max(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))


def _verdict(
    finals: list[Array], gain: Array, excusable: Array, first: tuple, problem: tuple
) -> tuple:
    """Judge a member, all in real numbers, which one kernel can store."""
    (*others, final), (system, _, target, tolerance, offset) = finals, problem
    aim, excess, ok = None, jnp.zeros(()), jnp.isfinite(final).all()
    if others:
        error = jnp.abs(others[0] - final) / gain
        moved, miss = final - jnp.stack(first), final - jnp.stack(state_of(target))
        aim, most = tolerance.allowed(offset, moved, miss, excusable)
        excess, ok = _worst(error, aim), _worst(error, most) <= 1
    # Between the ends, a mass matrix can turn indefinite only through a singularity.
    starts = has_positive_mass(system, *first)
    ok &= starts & has_positive_mass(system._at(time=tolerance.arrival), *final)
    # The polynomial sine of a huge angle is NaN, which says nothing of the mass.
    starts |= jnp.isnan(mass_matrix(system, *first)).any()
    if has_drive(system):
        is_sound = is_causal(system, len(tolerance.holding))
        ok, starts = ok & is_sound, starts & is_sound
    judged = aim, excess, ok.astype(final.dtype), starts.astype(final.dtype)
    return errors_at(final, *problem), *lax.stop_gradient(judged)


def _outcome(
    transfer: Transfer,
    member: Members,
    tolerance: Tolerance,
    runs: Sequence[Run],
    gain: Any,
    wanted: Wanted,
    backend: Backend,
) -> Outcome:
    """Judge the last run by the one before, if there is one. Adaptive runs have no `gain`."""
    system, first = member.true_system(transfer.system), member.initial_state(transfer)
    offset = member.given_offset(transfer.num_coordinates)
    # Read from the members' rows inside its kernel, these would keep that from being vectorised.
    finals, first, parts, offset = backend.store(
        split(([x.final for x in runs], first, system, offset))
    )
    errors, *judged, ok, starts = join(
        in_kernels(
            finals,
            1.0 if gain is None else gain,
            beyond_rounding(gain is None),
            first,
            (parts, *ends_of(transfer), tolerance, offset),
            function=_verdict,
            backend=backend,
        )
    )
    run, kinked = runs[-1], runs[0].kinked | runs[-1].kinked
    system = system._at(time=tolerance.arrival)
    trap = system, transfer.target, tolerance.holding, backend.cpu and backend.final
    is_solvable = (starts > 0) & ~(runs[0].is_stuck & run.is_stuck)
    outputs = in_the_trap(errors, run.final, *trap) | observed_outputs(
        run.observed, ok > 0
    )
    record: Any = run.record
    if wanted.rows is not None:
        states = jnp.split(record[wanted.rows, : run.final.size], 2, axis=1)
        outputs, record = outputs | dict(zip(PATHS, states)), None
    turns = jax.tree.map(jnp.maximum, runs[0].spare_turns, run.spare_turns)
    verdict = *judged, ok > 0, is_solvable, kinked
    return Outcome._make([run.final, outputs, *verdict, record, run.impacts, turns])


def trial(
    mesh: Mesh,
    rate: Array,
    budget: tuple[float, float],
    steps: int,
    factor: float,
    methods: tuple[str, ...],
    tries: tuple[int, int],
    known_length: bool,
    verified: bool,
) -> Trial:
    """Lay out the steps for `methods`, with `factor` times the steps that `steps` asks for on this
    mesh.
    """
    xp: Any = jnp if has_tracer(mesh) else np
    longest = lambda mesh: xp.diff(mesh.times).max()
    meshes = [mesh if methods == ADAPTIVE else subdivide(mesh, steps, factor)]
    if methods in (ADAPTIVE, LOW_PAIR):
        gain = _GAIN_OF_RK4
    elif methods == HIGH_PAIR:
        gain = _GAIN_OF_TSIT5 / max(float(rate) * longest(meshes[0]), _FEWEST_RADIANS)
    else:
        meshes.append(subdivide(mesh, steps, factor * REFINEMENT))
        ratio = xp.nan_to_num(longest(meshes[0]) / longest(meshes[1]))
        gain = xp.clip(ratio, REFINEMENT, 2) ** _ASSUMED_ORDER[methods[0]] - 1
    meshes = meshes if verified else meshes[-1:]
    tables = list(map(timetable, meshes)) if known_length else [padded(*meshes)]
    real = lambda x: xp.asarray(x, mesh.times.dtype)
    gain = real(gain) if verified else None
    return Trial(tables, gain, xp.array(tries, np.int32), real(budget))


def solve_in_fixed_steps(
    member: Members,
    protocol: AbstractProtocol,
    trial: Trial,
    tolerance: Tolerance,
    methods: tuple[str, ...],
    backend: Backend,
    wanted: Wanted,
) -> Outcome:
    """Solve by one method on two meshes, or by two methods on one; or once, with no estimate."""
    run = functools.partial(
        integrate_member, methods=methods, backend=backend, wanted=wanted
    )
    table, gain = trial.tables[-1], trial.gain
    if gain is None:
        runs = run(protocol, member, table, table.only_span(), is_finer=True)
        return _outcome(
            protocol.transfer, member, tolerance, runs, 1.0, wanted, backend
        )
    if len(methods) == 2:
        rough, fine = run(protocol, member, table, table.only_span())
    elif table.spans is None:  # Only the finer is differentiated.
        (rough,) = run(
            *lax.stop_gradient((protocol, member, trial.tables[0])),
            None,
            observes=False,
        )
        (fine,) = run(protocol, member, table, None, is_finer=True)
    else:  # They share one copy of the stepping code.
        over = lambda x: run(
            protocol, member, table, x, is_finer=x[0] > 0, observes=x[0] > 0
        )
        (both,) = lax.map(over, table.spans)
        rough, fine = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    runs = rough, fine
    return _outcome(protocol.transfer, member, tolerance, runs, gain, wanted, backend)


def solve_adaptively(
    member: Members,
    protocol: AbstractProtocol,
    trial: Trial,
    tolerance: Tolerance,
    aim: Phase,
    so_far: Phase,
    backend: Backend,
    wanted: Wanted,
) -> Outcome:
    """Tighten an adaptive solve until two in a row agree to `aim`. An `aim` of NaN idles.

    `so_far` is the result of the solve before the trial's first, or any finite state.
    """
    transfer, (table,) = protocol.transfer, trial.tables
    # A start that is NaN ends at once.
    error = join(member.source("velocity_error", transfer.start.shape)(0))
    rows: Any = {"velocity_error": jnp.where(jnp.isnan(aim[1]), jnp.nan, error)}
    started, whole = member._replace(rows=member.rows | rows), run_end(protocol)
    has_contacts = traits(protocol).has_contacts
    if has_contacts:  # They are looked at only between those steps.
        whole = jnp.minimum(whole, _FEWEST_STEPS / tolerance.nominal.undamped_rate)
    block = 1
    if not (backend.cpu or has_contacts):  # Half of a segment's least.
        block = math.ceil(_FEWEST_STEPS / 2 / len(table.steps.start))

    def unsettled(carry: tuple) -> Array:
        k, last, run = carry
        going = (k < trial.tries[1]) & jnp.all(jnp.isfinite(run.final))
        differ = _worst(jnp.abs(last - run.final), aim) > SETTLED
        return going & ((k <= jnp.maximum(trial.tries[0], 1)) | differ)

    def tighten(carry: tuple) -> tuple:
        k, _, last = carry
        longest = whole / (_FEWEST_STEPS + _MORE_STEPS * k)
        longest = jnp.minimum(
            longest, run_end(protocol) / (trial.budget[0] + _MORE_STEPS * k)
        )
        fraction = jnp.asarray(_TIGHTENING, aim.dtype)[k]
        slack = float(_TIGHTENING[0]) / fraction
        method = Adaptive(aim * fraction, slack, longest, trial.budget.sum(), block)
        span = table.only_span()
        (run,) = integrate_member(
            protocol, started, table, span, (method,), backend, wanted
        )
        return k + 1, last.final, run

    no = jnp.array(False)
    observed = with_prefix(OBSERVED, blank_outputs(1, transfer, jnp, wanted))
    observed = {name: x[0] for name, x in observed.items()}
    blank = Run(
        so_far, observed, no, no, *_blank_record(transfer, wanted, backend.final)
    )
    _, last, run = lax.while_loop(unsettled, tighten, (trial.tries[0], so_far, blank))
    runs = run._replace(final=last), run
    return _outcome(transfer, member, tolerance, runs, None, wanted, backend)
