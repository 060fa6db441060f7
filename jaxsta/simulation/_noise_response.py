"""This module tells which frequencies heat a move: the excitation's second derivative in a wave's
amplitude.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import as_steps, float_type, has_tracer, known_value, on_device
from .._numerics import steps_for
from ..compiler import _trig
from ..compiler._backend import Backend, is_traced
from ..compiler._cache import compiled, if_known
from ..compiler._program import Program
from ..mechanics._excitation import energy_above, work_along
from ..mechanics._transfer import arriving, end_states, holding_or_nan
from ..mechanics.model._params import named_parameters
from ..protocols._base import AbstractProtocol, run_end
from ..protocols._kept import kept
from ..protocols._periods import MAX_SEGMENTS
from ..protocols._reference import fastest_rate
from .ensembles import (
    ON_PARAMETER,
    Backlog,
    Holds,
    Signal,
    Stream,
    Timing,
    as_width,
    given_members,
    nominal_backlog,
    per_radian,
    per_scalar,
    quickest_rate,
    varied_in_time,
)
from .integration import rollout, segments

# With this many times a sweep's holds, and so many in a period of the wave, the response is
# right to about 1e-4 at a resonance.
_FINER, _IN_A_PERIOD, _FEWEST = 6, 12, 1024
# Under `jit` nothing can be counted. This serves some twenty periods of the system.
_TRACED_STEPS = 4096
# So many frequencies are run together, so that one program serves any number of them.
_TILE = 120


class _Wave(eqx.Module):
    """A wave stands in for a noise, with its mean over each hold. `phase` is in turns."""

    amplitude: Array
    frequency: Float[Array, ""]
    phase: Float[Array, ""]

    def _signal(self, stream: Stream, timing: Timing, may_branch: bool) -> Signal:
        turns = self.frequency * timing.length
        size = per_scalar(self.amplitude * jnp.sinc(turns), stream.shape)
        cos = _trig.cos if turns.dtype == np.float64 else jnp.cos
        wave = lambda hold: cos(math.tau * (turns * (hold + 0.5) + self.phase))
        return Signal.of(lambda hold: jax.tree.map(lambda x: x * wave(hold), size))


@compiled("name", "steps")
def _response(
    protocol: AbstractProtocol,
    frequencies: Float[Array, " frequencies"],
    holding: Float[Array, "2 inputs"],
    backlog: Backlog | None,
    *,
    name: str,
    steps: int,
    backend: Backend,
) -> Float[Array, "frequencies *channels"]:
    transfer, holds = protocol.transfer, Holds(None, steps)
    system = transfer.system._at(time=run_end(protocol))
    target = end_states(transfer)[1]
    mesh = segments(protocol, holds)
    member = given_members(position_error=jnp.zeros_like(transfer.start))
    member = member._replace(
        timing=Timing(holds.length_in(protocol), None, 0), backlog=backlog
    )
    usual = named_parameters(system.params).get(name.removeprefix(ON_PARAMETER))
    usual = jnp.abs(holding).max(axis=0) if usual is None else jnp.abs(usual)
    # In units of the value itself, as a square of joules is beyond float32.
    units = jax.lax.stop_gradient(jnp.where(usual > 0, usual, 1.0))

    def excitation(wave: _Wave) -> Float[Array, ""]:
        forced = member._replace(distributions={name: wave})
        final = rollout(protocol, forced, mesh, "rk4", backend).final
        work = work_along(system, holding[1], target[0], final[0], may_loop=False)
        return Program(energy_above, system, tuple(target), final).run() - work

    def curvature(frequency: Array, phase: Array, direction: Array) -> Array:
        at = lambda size: excitation(_Wave(size * direction, frequency, phase))
        return jax.jacfwd(jax.jacfwd(at))(jnp.zeros((), phase.dtype))

    # A noise has a cosine and a sine at each frequency, each of the density's variance.
    phases = jnp.array([0, 0.25], frequencies.dtype)
    directions = jnp.diag(units.ravel()).reshape(units.size, *units.shape)
    cases = np.indices((len(frequencies), 2, units.size)).reshape(3, -1)
    found = jax.vmap(curvature)(
        frequencies[cases[0]], phases[cases[1]], directions[cases[2]]
    )
    return found.reshape(-1, 2, *units.shape).mean(axis=1) / units[None] / units[None]


def _as_source(source: Any, protocol: AbstractProtocol) -> str:
    if not isinstance(source, str):
        raise TypeError(
            f'`source` must be "input" or the name of a parameter, but got {source!r:.80}.'
        )
    if source == "input":
        return "input_noise"
    first, *others = varied_in_time("source", source, protocol.transfer)
    if others:
        raise ValueError(f"`source` must name one parameter, such as {first!r}.")
    return ON_PARAMETER + first


def noise_response(
    protocol: AbstractProtocol, frequencies: Any, source: Any, steps: int | None
) -> Float[Array, "..."]:
    frequencies = as_width("frequencies", frequencies)
    name = _as_source(source, protocol)
    if not frequencies.size:
        raise ValueError("`frequencies` is empty. Give at least one.")
    protocol = kept(protocol)
    rate, n = if_known(fastest_rate, protocol), protocol.transfer.num_coordinates
    if protocol.transfer.system._has("gaps"):
        nominal = given_members(position_error=np.zeros((1, n), float_type()))
        rate = quickest_rate(protocol, nominal, impacts=True)
    rate = rate * per_radian(name != "input_noise")
    steps = as_steps(steps)
    known: Any = [known_value(x) for x in (rate, frequencies, protocol.duration)]
    if any(x is None for x in known):
        steps = steps or _TRACED_STEPS
        needed = jnp.maximum(rate, _IN_A_PERIOD * frequencies) * protocol.duration
        frequencies = jnp.where(needed <= steps, frequencies, jnp.nan)
    else:
        steps = _enough_steps(*known, least=steps or _FEWEST)
    xp: Any = jnp if is_traced(protocol, frequencies) else np
    flat, holding = (
        xp.ravel(frequencies),
        holding_or_nan(arriving(protocol.transfer, run_end(protocol))),
    )
    tiles = xp.resize(flat, (math.ceil(len(flat) / _TILE), _TILE))
    backlog = nominal_backlog(protocol)
    one = lambda x: _response(protocol, x, holding, backlog, name=name, steps=steps)
    found: Any = (
        jax.lax.map(one, tiles) if xp is jnp else np.stack(list(map(one, tiles)))
    )
    found = found.reshape(-1, *found.shape[2:])[: len(flat)]
    found = found.reshape((*frequencies.shape, *found.shape[1:]))
    return found if has_tracer(found) else on_device(found)


def _enough_steps(rate: Any, frequencies: Any, duration: Any, least: int) -> int:
    """Return a power of two, so that similar requests share compiled code."""
    highest = np.max(frequencies)
    needed = max(rate, _IN_A_PERIOD * highest) * duration
    if needed > MAX_SEGMENTS:
        raise ValueError(
            f"Following the system's quickest motion, and `frequencies` up to {highest:g} Hz, "
            f"would take {needed:.3g} steps; the limit is {MAX_SEGMENTS:,}. Ask for lower "
            "frequencies, or a shorter move."
        )
    wanted = max(needed, min(_FINER * rate * duration, MAX_SEGMENTS), least)
    return steps_for(wanted, 1, growth=2)
