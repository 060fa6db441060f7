"""This module provides one measurement, then a continuous correction from the simulator's
Jacobians.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jaxtyping import Array, Float

from ..._arguments import check_sign, has_tracer, per_channel
from ..._module import replaceable
from ..._report import Rows
from ..._status import DesignError
from ...compiler._backend import Backend
from ...compiler._cache import compiled, quick_jit
from ...formats import stored_as
from ...mechanics._equations import Input, Time, Vector
from ...mechanics._scales import natural_length, typical_input
from ...mechanics._stops import may_start
from ...mechanics._transfer import bounds, end_states
from ...protocols._base import AbstractFeedback, AbstractProtocol, Free
from ...protocols._checks import check_open_loop
from ...protocols._kept import kept
from ...protocols._single_shot import as_measurement_time
from ...simulation._quick import quick_ends, quick_run, steps_for_poles
from ...simulation.ensembles import NO_NOISE, Gaussian, Uniform, given_members

# The candidates: when to measure, as a fraction of the move, and for how much of the rest
# to correct.
_MEASURE_AT = (0.01, 0.04, 0.1, 0.2, 0.35, 0.5)
_CORRECT_FOR = (0.15, 0.3, 0.55, 1.0)
# The initial error to expect, as a fraction of the move, if none is given.
_USUAL_ERROR = 0.003
# A limit this many times what the nominal input uses stands for none.
_NO_LIMIT = 1e3


class _AbstractSineSeries(AbstractFeedback):
    """This adds a sine series to the input between `t_measure` and `t_end`; the state is their
    weights.
    """

    t_measure: AbstractVar[Time]
    t_end: AbstractVar[Time]
    gain: AbstractVar[Float[Array, "sines inputs coordinates"]]
    tapered: AbstractVar[Array]

    def sample_times(self) -> Float[Array, " 1"]:
        return self.t_measure.reshape(1)

    def segment_edges(self) -> Float[Array, " edges"]:
        return jnp.append(self.protocol.segment_edges(), self.t_end)

    def initial_state(self) -> Float[Array, "sines inputs"]:
        return jnp.zeros(self.gain.shape[:2], self.gain.dtype)

    def update(self, state: Array, t: Time, q: Vector, v: Vector) -> Array:
        return self.gain @ (self.reference(t)[0] - q)

    def _range(self) -> tuple[Array, Input, Input]:
        """Tell which channels taper, and the middle and half-width of their range."""
        low, high = bounds(self.transfer, "input")
        tapers = self.tapered & jnp.isfinite(high - low)
        low, high = jnp.where(tapers, low, -1.0), jnp.where(tapers, high, 1.0)
        return tapers, (high + low) / 2, (high - low) / 2

    def command(self, state: Array, t: Time, segment: Time) -> Input:
        nominal = self.nominal(t, segment)
        angle = jnp.pi * (t - self.t_measure) / (self.t_end - self.t_measure)
        previous, sine, correction = 0.0, jnp.sin(angle), 0.0
        for weights in state:
            correction = correction + weights * sine
            previous, sine = sine, 2 * jnp.cos(angle) * sine - previous
        tapers, middle, half = self._range()
        room = jnp.where(tapers, 1 - ((nominal - middle) / half) ** 2, 1.0)
        return nominal + jnp.where(segment < self.t_end, room * correction, 0.0)

    def avoids_kinks(self, state: Array) -> Array:
        # A tapered correction of up to a quarter of the range cannot reach a limit.
        tapers, _, half = self._range()
        unlimited = jnp.all(
            jnp.isinf(jnp.stack(bounds(self.transfer, "input"))), axis=0
        )
        largest = jnp.abs(state).sum(axis=0)
        return jnp.all(unlimited | (largest <= jnp.where(tapers, half / 2, 0.0)))


class _Candidate(_AbstractSineSeries):
    """This is a candidate, with `offset` added to the weights so that they can be varied."""

    protocol: AbstractProtocol
    t_measure: Time
    t_end: Time
    gain: Float[Array, "sines inputs coordinates"]
    tapered: Array
    offset: Float[Array, "sines inputs"]

    def update(self, state: Array, t: Time, q: Vector, v: Vector) -> Array:
        return super().update(state, t, q, v) + self.offset


def _reach(protocol: AbstractProtocol) -> Input:
    """Return the size of a correction on each input: half of its range, or else what
    the move uses.
    """
    transfer, duration = protocol.transfer, protocol.duration
    low, high = bounds(transfer, "input")
    inputs = protocol.input(jnp.linspace(0, duration, 33))
    typical = typical_input(
        transfer, natural_length(transfer, duration), duration, inputs[0]
    )
    used = jnp.abs(inputs).max(axis=0)
    used = jnp.where(
        _NO_LIMIT * used > typical, used, jnp.where(typical > 0, typical, 1.0)
    )
    return jnp.where(high - low < 2 * _NO_LIMIT * used, (high - low) / 2, used)


@quick_jit
def _typical_gain(protocol: AbstractProtocol, gain: Array) -> Array:
    unit = jnp.outer(
        _reach(protocol), 1 / natural_length(protocol.transfer, protocol.duration)
    )
    return jnp.where(gain != 0, jnp.abs(gain), unit[None])


@compiled("steps", favour="both")
def _design(
    protocol: AbstractProtocol,
    t_measure: Time | None,
    prior: Vector | None,
    noise: Vector,
    *,
    steps: int,
    backend: Backend,
) -> tuple[_Candidate, Array]:
    """Return the candidate that does best on probe errors, with its score."""
    transfer, duration = protocol.transfer, protocol.duration
    n, m = transfer.num_coordinates, transfer.num_inputs
    length = jax.lax.stop_gradient(natural_length(transfer, duration))
    prior = _USUAL_ERROR * length if prior is None else prior
    units = jnp.stack([length, length / duration])
    reach = _reach(protocol)
    nothing = jnp.zeros((max(4, math.ceil(4 * n / m)), m))
    signs = np.concatenate([np.eye(2 * n), -np.eye(2 * n)]) * math.sqrt(2 * n)
    probes = given_members(
        position_error=signs[:, :n] * prior[None],
        measurement_noise=signs[:, n:] * noise[None],
    )
    starts = transfer.start[None] + probes.rows["position_error"]
    is_clear = jax.vmap(may_start, (None, 0))(transfer.system, starts)[:, None, None]

    def candidate(start: Time, fraction: Array, tapered: Array) -> tuple[Array, ...]:
        end = start + fraction * (duration - start)
        trial = lambda gain, offset: _Candidate(
            protocol, start, end, gain, tapered, offset
        )  # pyright: ignore[reportCallIssue]

        def respond(error: Vector, weights: Array) -> tuple[Array, Array]:
            corrected = trial(jnp.zeros((*nothing.shape, n)), weights * reach[None])
            member = given_members(position_error=error)
            run = quick_run(corrected, member, steps, backend, start[None])
            return jnp.asarray(run.record)[0, :n], (run.final / units).ravel()

        (seen, _), (drift, effect) = jax.jacfwd(respond, (0, 1))(jnp.zeros(n), nothing)
        # The likeliest initial error given the measurement, then the least correction to undo it.
        spread = prior[:, None] ** 2 * seen.T
        unit = jnp.outer(length, length)
        estimator = spread @ (
            jnp.linalg.pinv((seen @ spread + jnp.diag(noise**2)) / unit) / unit
        )
        weights = jnp.linalg.pinv(effect.reshape(2 * n, -1)) @ drift @ estimator
        gain = weights.reshape(*nothing.shape, n) * reach[None, :, None]
        final, _ = quick_ends(trial(gain, nothing), probes, NO_NOISE, steps, backend)
        miss = jnp.where(is_clear, final - end_states(transfer)[1:], 0) / units[None]
        # Plain sines can saturate, which is slow to simulate, so they must be clearly better.
        return end, gain, jnp.mean(miss**2) * jnp.where(tapered, 1.0, 4.0)

    times = np.array(_MEASURE_AT) * duration if t_measure is None else t_measure[None]
    options = itertools.product(range(len(times)), _CORRECT_FOR, (True, False))
    which, fractions, tapered = map(jnp.array, zip(*options))
    ends, gains, scores = jax.vmap(candidate)(times[which], fractions, tapered)
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))
    return _Candidate(  # pyright: ignore[reportCallIssue]
        protocol, times[which[best]], ends[best], gains[best], tapered[best], nothing
    ), scores[best]


def _as_deviation(name: str, size: Any, count: int) -> Vector:
    if isinstance(size, Uniform):
        size = size.half_width / math.sqrt(3)
    deviation = per_channel(
        name, size.std if isinstance(size, Gaussian) else size, count, "coordinate"
    )
    check_sign(name, deviation, allow_zero=True)
    return deviation


@replaceable
@stored_as("SmoothShot")
class SmoothShot(_AbstractSineSeries):
    """Measure the position once, then undo the error with a continuous correction.

    The measured error is put down to the initial position. Sine terms on each input,
    between `t_measure` and `t_end`, then cancel its effect on the final state to first
    order; their weights are `gain @ (reference - measurement)`. If `tapered`, they
    shrink as the nominal input nears a limit. The timing is the best of several, tried
    in the full simulator.

    Args:
        t_measure: by default it is chosen too.
        measurement_noise: its standard deviation, or a distribution. More noise gives a
            later measurement and a more cautious correction.
        position_error: the initial error to expect, likewise; by default 0.3 % of the move.
    """

    protocol: AbstractProtocol
    t_measure: Time
    t_end: Time
    gain: Float[Array, "sines inputs coordinates"]
    tapered: Array
    measurement_noise: Vector
    position_error: Vector | None

    def __init__(
        self,
        protocol: AbstractProtocol,
        t_measure: Any = None,
        *,
        measurement_noise: Any = 0.0,
        position_error: Any = None,
    ):
        check_open_loop(protocol, "SmoothShot")
        n = protocol.transfer.num_coordinates
        if t_measure is not None:
            t_measure = as_measurement_time(t_measure, protocol.duration)
        self.measurement_noise = _as_deviation(
            "measurement_noise", measurement_noise, n
        )
        if position_error is not None:
            position_error = _as_deviation("position_error", position_error, n)
        self.position_error = position_error
        steps = 2 * steps_for_poles(protocol.transfer, protocol.duration)
        best, score = _design(
            kept(protocol),
            t_measure,
            self.position_error,
            self.measurement_noise,
            steps=steps,
        )
        if not has_tracer(score) and not np.isfinite(score):
            raise DesignError(
                "`SmoothShot` found no correction: runs of `protocol` with small errors "
                "diverge. Give a smaller `position_error`, or a shorter protocol."
            )
        self.protocol, self.t_measure, self.t_end = protocol, best.t_measure, best.t_end
        self.gain, self.tapered = best.gain, best.tapered

    def free_parameters(self) -> dict[str, Free]:
        return {"gain": Free(scale=_typical_gain(kept(self.protocol), self.gain))}

    def _details(self) -> Rows:
        return [
            ("measures at", f"{float(self.t_measure):.4g} s"),
            ("corrects until", f"{float(self.t_end):.4g} s"),
        ]
