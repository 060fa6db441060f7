"""Replay a user's own table of inputs."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import as_floats, has_tracer, known_value
from .._module import replaceable
from .._report import digits_apart, numbers
from ..compiler._backend import Backend, is_traced
from ..compiler._cache import compiled, if_known, quick_jit
from ..formats import stored_as
from ..mechanics._allowance import gauge
from ..mechanics._equations import acceleration, inertia
from ..mechanics._rates import check_periods, fastest_rates, may_be_narrow
from ..mechanics._scales import of_like_energy
from ..mechanics._transfer import (
    Transfer,
    arriving,
    bounds,
    channel_label,
    check_transfer,
    end_states,
    first_input,
    holding_inputs,
    limited,
)
from ..mechanics.model._drive import drive_times
from ..protocols._base import run_end
from ..protocols._table import AbstractTable, Path, find_interval
from ._rebounds import has_contacts, path_in_contact, replay_in_contact
from ._replay import FEWEST_INTERVALS, Table, path_through, replay

# The intervals that a path has room for at first. It then gets ever more, unless it
# would need more than the last, as when it chatters about a discontinuity.
_CAPACITY, _GROWTH, _MOST_CAPACITY = 1024, 8, 2**22
# Under a JAX transformation there is one try: room for about 100 swings.
_TRACED_CAPACITY = 8192
# With a force that may have narrow features, a second replay has at least so many intervals. It
# counts if it ends over this fraction of the motion's range away.
_DENSE, _ELSEWHERE = 900, {"float64": 1e-6, "float32": 1e-3}
# A guess of the motion's range may be this much too large, as when drag is not linear.
_OVERESTIMATE = 1e4
# A typed input may overstep a limit by this fraction of its size, as the simulator clips it.
_TYPED = 1e-6


def _rough_range(transfer: Transfer, times: Array, inputs: Array) -> Array:
    """Return how far the inputs push each coordinate before the system's own forces answer."""
    system, (start, speed) = transfer.system, end_states(transfer)[0]
    accelerations = jnp.abs(
        jax.vmap(lambda u: acceleration(system, start, speed, u))(inputs)
    )
    time = jnp.minimum(1 / fastest_rates(system, start, inputs[0])[0], times[-1])
    guess = jnp.outer(
        jnp.array([time**2, time]), jnp.nan_to_num(accelerations).max(axis=0)
    )
    guess += jnp.outer(jnp.array([time, 1.0]), jnp.abs(speed))
    alike = of_like_energy(guess, jnp.sqrt(inertia(system, start)))
    return jnp.where(guess > 0, guess, alike)


def _as_it_arrives(transfer: Transfer, table: Table) -> Table:
    """Return the table of the commands that have come through any delay, with the holding inputs
    before and after each one's.
    """
    if not transfer.system._has("delay"):
        return table
    delays = drive_times(transfer.system, "delay", transfer.num_inputs)
    times = jnp.sort(jnp.append(0.0, delays[:, None] + table.times[None]))
    first, last = (
        first_input(transfer),
        holding_inputs(arriving(transfer, times[-1]))[0][1],
    )

    def row(ends: Array, delay: Array) -> Array:
        middle = ends.mean() - delay
        own = functools.partial(table.input, find_interval(table.times, middle))
        held = jnp.where(middle < 0, first, jnp.clip(last, *bounds(transfer, "input")))
        is_held = (middle < 0) | (middle > table.times[-1])
        return jnp.where(is_held, held[None], jax.vmap(own)(ends - delay))

    ends = jnp.stack([times[:-1], times[1:]], axis=1)
    rows = jax.vmap(jax.vmap(row, (None, 0), 1), (0, None))(ends, delays)
    rows = rows[:, :, 0] if len(delays) == 1 else jnp.diagonal(rows, axis1=2, axis2=3)
    return table._replace(times=times, inputs=rows)


@compiled("capacity", favour="both")
def _path_within(
    transfer: Transfer,
    times: Array,
    inputs: Array,
    fewest: Any,
    *,
    capacity: int,
    backend: Backend,
) -> tuple[Path, Array]:
    """Return the path, and how many more intervals it would need at its last pace."""
    table = _as_it_arrives(transfer, Table.of(transfer, times, inputs))._replace(
        fewest=fewest
    )
    rough = _rough_range(*lax.stop_gradient((transfer, times, inputs)))
    run, joined = replay, path_through
    if has_contacts(transfer):
        run, joined = replay_in_contact, path_in_contact
    nodes = run(table, rough / _OVERESTIMATE, capacity, backend)
    recent, times = capacity // 4, table.times
    pace = recent / (nodes.time[-1] - nodes.time[-1 - recent])
    lacking = jnp.where(nodes.reach(times[-1]), 0, pace * (times[-1] - nodes.time[-1]))
    return joined(table, nodes, backend), lacking


def _replayed(transfer: Transfer, times: Array, inputs: Array, fewest: int) -> Path:
    traced = is_traced(transfer, times, inputs)
    capacity = (_TRACED_CAPACITY if traced else _CAPACITY) + len(times) * (
        transfer.num_inputs if transfer.system._has("delay") else 1
    )
    problem = transfer, times, inputs, np.array(fewest, times.dtype)
    while True:
        path, lacking = _path_within(*problem, capacity=capacity)
        if traced or not 0 < lacking < _MOST_CAPACITY - capacity:
            return path
        capacity *= _GROWTH


@quick_jit
def _radians(transfer: Transfer, times: Array, inputs: Array) -> Array:
    return fastest_rates(transfer.system, transfer.start, inputs[0])[1] * times[-1]


def nominal_path(transfer: Transfer, times: Array, inputs: Array) -> Path:
    problem = transfer, times, inputs
    check_periods(if_known(_radians, *problem))
    is_narrow = may_be_narrow(transfer.system, transfer.start, inputs[0])
    if is_traced(*problem):
        return _replayed(*problem, _DENSE if is_narrow else FEWEST_INTERVALS)
    path = _replayed(*problem, FEWEST_INTERVALS)
    if not is_narrow or not np.isfinite(usual := np.asarray(path.position)).all():
        return path
    dense = _replayed(*problem, _DENSE)
    allowed = _ELSEWHERE[usual.dtype.name] * np.ptp(usual, axis=0).max()
    return (
        dense
        if np.abs(np.asarray(dense.position)[-1] - usual[-1]).max() > allowed
        else path
    )


@quick_jit
def _outside(transfer: Transfer, inputs: Array) -> Array:
    limits = gauge(transfer, ("input",)).sized(jnp.abs(inputs).max(axis=0))
    limits = limits.with_rounding(jnp.zeros(transfer.num_inputs))
    return jnp.any(jax.vmap(limits.excess)(inputs) > _TYPED, axis=1)


def _check_table(transfer: Transfer, times: Array, inputs: Array) -> None:
    if not has_tracer(times) and (
        np.asarray(times)[0] != 0 or np.any(np.diff(times) <= 0)
    ):
        raise ValueError(
            f"`times` must start at 0 and increase strictly, but got {times}."
        )
    if not limited(transfer, ("input",)) or has_tracer(
        outside := _outside(transfer, inputs)
    ):
        return
    for row, channel in np.argwhere(outside)[:1]:
        given = inputs[row], *bounds(transfer, "input")
        values = [known_value(x[channel]) for x in given]
        value, low, high = (numbers(x, digits_apart(*values)) for x in values)
        raise ValueError(
            f"`inputs` row {row} has {channel_label(transfer, 'input', channel)} = {value}, "
            f"outside the limits [{low}, {high}]. Clip the table, or widen the transfer's limits."
        )


@replaceable
@stored_as("InputTable")
class InputTable(AbstractTable):
    """This protocol is made from arrays. Its reference is its own run from the start, impacts
    included.

    Args:
        times: increasing, from 0 to the duration.
        inputs: one row for each time. When held, the last row is unused and may be left out.
        interpolation: "hold" keeps each row until the next time; "linear" joins them.
    """

    transfer: Transfer
    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    interpolation: str = eqx.field(static=True)
    holding: Float[Array, "2 inputs"]
    path: Path

    def __init__(
        self, transfer: Transfer, times: Any, inputs: Any, interpolation: str = "hold"
    ):
        check_transfer(transfer)
        if interpolation not in ("hold", "linear"):
            raise ValueError(
                f"`interpolation` must be 'hold' or 'linear', not {interpolation!r}."
            )
        times, inputs = as_floats("times", times), as_floats("inputs", inputs)
        if times.ndim != 1 or len(times) < 2:
            raise ValueError(
                f"`times` must be a vector of two or more, not shape {times.shape}."
            )
        if inputs.ndim == 1 and transfer.num_inputs == 1:
            inputs = inputs[:, None]
        rows = len(times) - (interpolation == "hold")
        if inputs.shape not in (
            (rows, transfer.num_inputs),
            (len(times), transfer.num_inputs),
        ):
            raise ValueError(
                f"`inputs` must have shape ({len(times)}, {transfer.num_inputs}), a row for "
                f"each time and a column for each input, but has {inputs.shape}."
            )
        self.transfer, self.interpolation = transfer, interpolation
        self.times, self.inputs = times, inputs[:rows]
        _check_table(transfer, self.times, self.inputs)
        self.holding = holding_inputs(arriving(transfer, run_end(self)))[0]
        self.path = nominal_path(transfer, self.times, self.inputs)
