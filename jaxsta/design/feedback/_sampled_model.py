"""Linearise a plant along a move, into a step from each sample to the next.

The model's state is the error of (q, v); then that of the inputs that a lag delivers; and then the
corrections that are still in a delay, the newest first.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from ..._arguments import known_value
from ...compiler._cache import compiled
from ...formats import stored_as
from ...mechanics._equations import Input, Time, inertia
from ...mechanics._plant import linearised
from ...mechanics._rates import rough_rate
from ...mechanics._transfer import Transfer, end_states, first_input
from ...mechanics.model._drive import drive_times, lags
from ...protocols._base import AbstractProtocol, arrival_of, run_end
from ...protocols._periods import SLIVER

# The move is linearised at no fewer points. The gains' error goes as their spacing squared.
_POINTS = 2048
# A sample takes the square of this in memory, and its cube in time.
_MOST_IN_A_DELAY = 256


@stored_as("Samples")
class Samples(eqx.Module):
    """This holds the linearised step from each sample to the next, and last, that at the target."""

    a: Float[Array, "samples+1 states states"]
    b: Float[Array, "samples+1 states inputs"]
    lengths: Float[Array, " samples+1"]
    # Of the states and the inputs in `a` and `b`.
    state_unit: Float[Array, " states"]
    input_unit: Input
    # What an input does that is added after the drive, if there is one.
    direct: Float[Array, "samples+1 states inputs"] | None


def samples_in_the_delay(transfer: Transfer, dt: Time) -> int:
    if not transfer.system._has("delay"):
        return 0
    delay, period = (
        known_value(arrival_of(transfer, np.zeros((), dt.dtype))),
        known_value(dt),
    )
    if delay is None or period is None:
        raise ValueError(
            "`dt` or the drive's `delay` is traced, so the number of the controller's states is "
            "unknown. Build the controller outside jit and vmap."
        )
    count = math.ceil(float(delay) / float(period) - SLIVER)
    if count * transfer.num_inputs > _MOST_IN_A_DELAY:
        raise ValueError(
            f"The drive's `delay` holds {count * transfer.num_inputs:,} corrections at `dt` = "
            f"{float(period):g} s, over the limit of {_MOST_IN_A_DELAY}. Lengthen `dt`."
        )
    return count


def _commands(protocol: AbstractProtocol, times: Array) -> Float[Array, "times inputs"]:
    """Return the nominal commands that arrive at these times."""
    transfer, m = protocol.transfer, protocol.transfer.num_inputs
    at = lambda delay: jnp.reshape(protocol.input(times - delay), (len(times), m))
    found = jax.vmap(at, out_axes=2)(drive_times(transfer.system, "delay", m))
    return jnp.diagonal(jnp.broadcast_to(found, (len(times), m, m)), axis1=1, axis2=2)


def _delivered(transfer: Transfer, commands: Array, lengths: Array) -> Array:
    """Return what a lag delivers in the middle of each of these holds. The last is at rest."""
    lag = lags(transfer.system, transfer.num_inputs)

    def hold(w: Input, row: tuple) -> tuple[Input, Input]:
        left = jnp.where(
            lag > 0, jnp.exp(-row[1] / 2 / jnp.where(lag > 0, lag, 1.0)), 0.0
        )
        return row[0] + (w - row[0]) * left**2, row[0] + (w - row[0]) * left

    flat = lax.collapse(commands, 0, 2), jnp.repeat(lengths, commands.shape[1])
    found = lax.scan(hold, first_input(transfer), flat)[1]
    return found.reshape(commands.shape).at[-1].set(commands[-1])


def _flow(a: Array, b: Array, length: Time) -> Array:
    """Return [Φ Γ], the map of a state and a held input over this time."""
    rates = jnp.pad(jnp.hstack([a, b]), ((0, b.shape[1]), (0, 0)))
    return expm(rates * length, max_squarings=32)[: len(a)]


def _with_delay(
    a: Array, old: Array, new: Array, ages: Array, line: int
) -> tuple[Array, Array]:
    """Add the line to a step, in which each input's correction of this age follows the one
    before.
    """
    size, m = old.shape
    picks = lambda age: jax.nn.one_hot(
        age * m + np.arange(m), (line + 1) * m, dtype=a.dtype
    )
    by_sent = jnp.vstack(
        [new @ picks(ages) + old @ picks(ages + 1), jnp.eye(line * m, (line + 1) * m)]
    )
    return jnp.hstack([jnp.pad(a, ((0, line * m), (0, 0))), by_sent[:, m:]]), by_sent[
        :, :m
    ]


@compiled("count", "line", "ends_with_move", favour="compile")
def sampled_model(
    protocol: AbstractProtocol, dt: Time, *, count: int, line: int, ends_with_move: bool
) -> Samples:
    transfer, duration = protocol.transfer, run_end(protocol)
    system, n, m = transfer.system, transfer.num_coordinates, transfer.num_inputs

    def slopes(t: Time, u: Input, w: Input) -> tuple[Array, Array]:
        state = jnp.stack(protocol.reference(jnp.minimum(t, duration))[:2]).reshape(
            2, n
        )
        state = jnp.where(t > duration, end_states(transfer)[1], state)
        return linearised(system, t, state, u, w)

    starts = dt * jnp.arange(count)
    lengths = (
        jnp.clip(duration - starts, 0, dt) if ends_with_move else jnp.full(count, dt)
    )
    starts, lengths = jnp.append(starts, duration + dt), jnp.append(lengths, dt)
    parts = max(2, math.ceil(_POINTS / count))
    times = starts[:, None] + jnp.outer(lengths, (jnp.arange(parts) + 0.5) / parts)
    u = w = _commands(protocol, times.ravel()).reshape(*times.shape, m)
    if system._has("lag"):
        w = _delivered(transfer, u, lengths / parts)
    a, b = jax.vmap(jax.vmap(slopes))(times, u, w)
    direct = b[..., : 2 * n, :] + (
        a[..., : 2 * n, 2 * n :] if system._has("lag") else 0
    )

    weights = jnp.sqrt(inertia(system, transfer.target))
    weights /= weights.max()
    rate = rough_rate(a[-1, :, : 2 * n, : 2 * n], weights)
    rate = jnp.maximum(rate, 1 / jnp.maximum(duration, dt))
    unit = lax.stop_gradient(jnp.append(1 / weights, rate / weights))
    authority = lax.stop_gradient(
        jnp.abs(direct / unit[None, None, :, None]).max(axis=(0, 1, 2)) / rate
    )
    input_unit = jnp.where(authority > 0, 1 / authority, 1.0)
    unit, size = jnp.append(unit, input_unit[: a.shape[-1] - 2 * n]), a.shape[-1]
    direct = jnp.pad(direct, ((0, 0), (0, 0), (0, size - 2 * n), (0, 0)))
    a = a * (unit[None] / unit[:, None])[None, None]
    b, direct = (
        x * (input_unit[None] / unit[:, None])[None, None] for x in (b, direct)
    )

    delays = jnp.broadcast_to(drive_times(system, "delay", m), m)
    ages = jnp.clip(
        jnp.ceil(lax.stop_gradient(delays / dt) - SLIVER) - 1, 0, max(line - 1, 0)
    )
    arrivals, has_drive = delays - ages * dt, system._has("lag") or line > 0

    def part(a: Array, b: Array, direct: Array, k: Array, length: Time) -> Array:
        """Return Φ; Γ; and with a drive, Γ of the direct input, and of the newer correction."""
        flow = _flow(a, jnp.hstack([b, direct]) if has_drive else b, length)
        if not line:
            return flow
        late = jnp.clip((k + 1) * length - arrivals, 0, length)
        newer = jax.vmap(lambda b, x: _flow(a, b[:, None], x)[:, -1], (1, 0), 1)(
            b, late
        )
        return jnp.hstack([flow, newer])

    each = jax.vmap(jax.vmap(part, (0, 0, 0, 0, None)), (0, 0, 0, None, 0))
    flows = each(a, b, direct, jnp.arange(parts), lengths / parts).swapaxes(0, 1)
    then = lambda x, flow: (
        (flow[..., :size] @ x).at[..., size:].add(flow[..., size:]),
        None,
    )
    whole: Any = lax.scan(then, flows[0], flows[1:])[0]
    a, b, direct, newer = jnp.split(
        whole, np.minimum(size + m * np.arange(3), whole.shape[-1]), axis=-1
    )
    if line:
        delayed = jax.vmap(
            functools.partial(_with_delay, ages=ages.astype(int), line=line)
        )
        a, b = delayed(a, b - newer, newer)
        unit, direct = (
            jnp.append(unit, jnp.tile(input_unit, line)),
            jnp.pad(direct, ((0, 0), (0, line * m), (0, 0))),
        )
    return Samples(a, b, lengths, unit, input_unit, direct if has_drive else None)
