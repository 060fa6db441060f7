"""This module simulates one run, with its trajectory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments import (
    as_count,
    as_floats,
    as_steps,
    float_type,
    has_tracer,
    is_whole,
    known_value,
    on_device,
    per_channel,
)
from .._memory import check_memory
from .._progress import shows_progress
from .._report import digits_apart, numbers
from ..compiler._backend import is_traced
from ..mechanics._stops import check_stops
from ..mechanics._transfer import Transfer
from ..mechanics.model._params import as_params
from ..protocols._base import AbstractProtocol, run_end
from ..protocols._checks import check_protocol
from ..protocols._periods import SLIVER
from ..protocols._settling import settled
from .dispatch import Engine
from .ensembles import MEMBER_AXIS, Ensemble, Members, bind_ensemble
from .integration import NO_IMPACT, record_rows
from .observables import AbstractObservable, as_observables
from .results import Trajectory, if_defined, warn_if_undefined

_DEFAULT_POINTS = 501
# Generously, for each time: its rows of the mesh and of the record.
_BYTES_PER_TIME = 1e3


def _one_member(protocol: AbstractProtocol, params: PyTree, **errors: Any) -> Ensemble:
    count = protocol.transfer.num_coordinates
    row = lambda x: x[None] if has_tracer(x) else np.asarray(x)[None]
    rows: dict = {
        name: row(
            per_channel(name, 0.0 if error is None else error, count, "coordinate")
        )
        for name, error in errors.items()
    }
    return Ensemble(**rows, params=jax.tree.map(row, as_params(params)))


def _check_start(transfer: Transfer, members: Members) -> None:
    """Check the start of a run that was asked for by its own errors and `params`."""
    if transfer.system._has("gaps") and not is_traced(transfer, members):
        member = members._replace(rows={k: x[0] for k, x in members.rows.items()})
        q = np.asarray(transfer.start) + member.rows["position_error"]
        fix = "Change `position_error` or `params`."
        check_stops(member.true_system(transfer.system), q, "The run's start", fix)


def _impact_times(impacts: Any) -> Any:
    if has_tracer(impacts):
        return jnp.where(impacts == NO_IMPACT, jnp.nan, impacts)
    return None if impacts is None else impacts[impacts != NO_IMPACT]


def as_output_times(times: Any, duration: Array) -> Array:
    if times is None or is_whole(times):
        count = _DEFAULT_POINTS if times is None else as_count("times", times, 2)
        check_memory(
            f"`times` = {count:.3g}", _BYTES_PER_TIME * count, "Ask for fewer."
        )
        fractions = np.linspace(0, 1, count, dtype=float_type())
        if has_tracer(duration):
            return duration * fractions
        return on_device(fractions * np.asarray(duration))
    array = as_floats("times", times)
    values, end = known_value(array), known_value(duration)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"`times` must be a count or a vector, not shape {array.shape}."
        )
    if values is not None and end is not None:
        if (
            np.any(np.diff(values) < 0)
            or values[0] < 0
            or values[-1] > end * (1 + SLIVER)
        ):
            digits = digits_apart(values[-1], end)
            raise ValueError(
                f"`times` must be sorted and lie in [0, {numbers(end, digits)}], but got "
                f"{numbers(values, digits)}."
            )
    return array


def simulate_members(
    protocol: AbstractProtocol, ensemble: Ensemble, most: int, times: Array
) -> tuple[Float[np.ndarray, "members times coordinates"], PyTree]:
    """Return the positions, NaN if they failed, and the true parameters of a sample of members."""
    members, holds = bind_ensemble(protocol, ensemble)
    chosen = np.random.default_rng(0).choice(
        ensemble.size, min(most, ensemble.size), False
    )
    engine = Engine(protocol, members, holds, chunk_size=most, times=times)
    result, transfer = engine.solve(chosen), protocol.transfer
    rows = record_rows(engine.scheme.mesh, len(times))
    positions = np.asarray(result.record)[:, rows, : transfer.num_coordinates]
    params = jax.vmap(lambda x: x.true_system(transfer.system).params, (MEMBER_AXIS,))(
        members.take(chosen)
    )
    return np.where(result.ok[:, None, None], positions, np.nan), params


@shows_progress
def simulate(
    protocol: AbstractProtocol,
    *,
    position_error: Any = None,
    velocity_error: Any = None,
    params: PyTree = None,
    ensemble: Ensemble | None = None,
    member: Any = None,
    times: Any = None,
    tol: float | None = None,
    steps: int | None = None,
    settle: Any = 0.0,
    observe: dict[str, AbstractObservable] | None = None,
) -> Trajectory:
    """Run a protocol once, from given errors or as one `member` of an `ensemble`.

    Args:
        position_error, velocity_error: added to the initial state.
        params: the plant's true parameters, or some of their keys.
        times: where to record the run: a count (501 by default), or sorted times.
        tol, steps, settle, observe: as for `sweep`.

    Works under `jit`, `vmap`, and forward and reverse differentiation.
    """
    check_protocol(protocol)
    errors = {"position_error": position_error, "velocity_error": velocity_error}
    if is_given := ensemble is None and member is None:
        ensemble, member = _one_member(protocol, params, **errors), 0
    elif ensemble is None or member is None or jax.tree.leaves((errors, params)):
        raise ValueError(
            "Give either `ensemble` and `member` together, or `position_error`, "
            "`velocity_error` and `params`."
        )
    steps = as_steps(steps)
    run = settled(protocol, settle, steps)
    members, holds = bind_ensemble(run, ensemble, steps)
    if is_given:
        _check_start(protocol.transfer, members)
    if not has_tracer(member):
        member = as_count("member", member, 0)
        if member >= ensemble.size:
            raise ValueError(
                f"`member` must be below {ensemble.size}, but got {member}."
            )
    times = as_output_times(times, run_end(run))
    options = {
        "tol": tol,
        "steps": steps,
        "chunk_size": 1,
        "times": times,
        "observables": as_observables(observe, protocol.transfer),
        "also": member,
    }
    engine = Engine(run, members, holds, **options)
    xp: Any = jnp if engine.traced else np
    result = jax.tree.map(lambda x: x[0], engine.solve(xp.asarray([member])))

    record = xp.asarray(result.record)[record_rows(engine.scheme.mesh, len(times))]
    n, m = protocol.transfer.num_coordinates, protocol.transfer.num_inputs
    *rows, delivered = times, *xp.split(record, [n, 2 * n, 2 * n + m], axis=1)
    warn_if_undefined(result.outputs)
    ends = *result.final, if_defined(result.ok, result.outputs), result.outputs
    others = engine.noise_hold, _impact_times(result.impacts)
    others += (delivered if delivered.size else None,)
    arrays, others = jax.tree.map(jnp.asarray, ((*rows, *ends), others))
    return Trajectory(*arrays, protocol, *others)  # pyright: ignore[reportCallIssue]
