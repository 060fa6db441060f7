"""The error that each component of a member's final state is allowed."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import ENABLE_FLOAT64, as_positive, float_type, known_value
from ..compiler._cache import inspected, quick_jit
from ..mechanics._scales import (
    MotionScales,
    motion_scales,
    of_like_energy,
    quickest_rates,
    with_partners,
)
from ..mechanics._transfer import end_states, holding_or_nan
from ..protocols._base import AbstractProtocol
from ._members import Members
from ._settling import the_move

# Even times at which the nominal motion is sampled. A smooth peak is found to 1e-4.
_POINTS = 257
# And at which its poles are, which need only be found roughly.
_RATE_POINTS = 64
# No error is asked to be below this many last bits of the numbers involved.
_FLOOR = 100
# A run that amplifies its rounding, up to this many last bits, has not failed for that.
_AMPLIFIED = 1e4


def default_share() -> float:
    """The default tolerance, as a share of each scale. It is also its upper bound."""
    return 1e-6 if float_type() == np.float64 else 1e-3


def beyond_rounding(adaptive: bool) -> float:
    """An error above this share of a component's magnitude is never put down to rounding.

    The adaptive solver gives up only with its steps' tolerance at the last bit, where a
    kink leaves more than fixed steps do.
    """
    if float_type() != np.float64:
        return 3e-4
    return 1e-8 if adaptive else 1e-10


class Tolerance(NamedTuple):
    # An absolute tolerance, or 0 for the default.
    given: Float[Array, ""]
    # The default's upper bound, in raw units.
    cap: Float[Array, ""]
    nominal: MotionScales
    # Of the ensemble's distributions of the initial state.
    widths: Float[Array, "2 coordinates"]
    # The input that holds the target, under which a final state is judged; NaN if none does.
    holding: Float[Array, " inputs"]
    # Whether a noise with a spectrum acts, which may move members more than all else does.
    is_shaken: Bool[Array, ""]

    def own_scale(self, offset: Float[Array, "2 coordinates"]) -> Array:
        """The scales of a member with this given `offset`; 0 where there is none."""
        spread = jnp.maximum(self.widths, jnp.abs(offset))
        scale = jnp.where(spread > self.nominal.range, spread, self.nominal.range)
        return with_partners(scale, self.nominal.rate)

    def allowed(
        self, offset: Array, moved: Array, miss: Array, excusable: Array
    ) -> tuple[Array, Array]:
        """The error to aim for, and the most that is accepted when rounding is in the way.

        `moved` is the run's own change of state, the scale of one that has no other.
        Under noise, the lesser of that and the `miss` of the target counts as a width.
        `excusable` is from `beyond_rounding`.
        """
        nominal, scale = self.nominal, self.own_scale(offset)
        weights, rate = nominal.weights, nominal.rate
        own = jnp.nan_to_num(jnp.abs(moved), posinf=0)
        strayed = jnp.where(self.is_shaken, jnp.fmin(own, jnp.abs(miss)), 0.0)
        swing = jnp.stack([strayed[1] / rate, strayed[0] * nominal.undamped_rate])
        scale = jnp.where(scale > 0, jnp.fmax(scale, jnp.fmax(strayed, swing)), scale)
        own = jnp.maximum(own, jnp.stack([own[1] / rate, own[0] * rate]))
        alike = of_like_energy(jnp.where(jnp.any(scale > 0), scale, own), weights)
        scale = jnp.where(scale > 0, scale, alike)
        # A still coordinate feels the rounding of those that move.
        magnitude = nominal.magnitude + jnp.where(nominal.range > 0, scale, alike)
        precision = jnp.finfo(scale.dtype)
        bit = jnp.maximum(precision.eps * magnitude, precision.tiny)
        relative, floor = default_share() * scale, _FLOOR * bit
        aim = jnp.where(self.cap >= floor, jnp.minimum(relative, self.cap), relative)
        aim = jnp.maximum(aim, floor)
        most = jnp.maximum(relative, _AMPLIFIED * bit)
        most = jnp.maximum(aim, jnp.minimum(most, excusable * magnitude))
        return jnp.where(self.given > 0, self.given, aim), jnp.where(
            self.given > 0, self.given, most
        )


def _nominal_states(protocol: AbstractProtocol) -> tuple[Array, Array]:
    duration = jnp.asarray(protocol.duration, float_type())
    times = duration * np.linspace(0, 1, _POINTS, dtype=float_type())
    if _can_trace_edges(protocol):
        times = jnp.append(
            times, jnp.clip(jnp.asarray(protocol.segment_edges()), 0, duration)
        )
    shape = len(times), protocol.transfer.num_coordinates
    states = jnp.stack(
        [jnp.reshape(x, shape) for x in protocol.reference(times)[:2]], 1
    )
    inputs = protocol.input(jnp.stack([0 * duration, duration]))
    return states, jnp.reshape(inputs, (2, protocol.transfer.num_inputs))


def _succeeds(function: Any) -> Any:
    """Whether a function of a protocol can be traced. A user's need not all be."""

    def attempt(protocol: AbstractProtocol) -> bool:
        try:
            function(protocol)
        except Exception:
            return False
        return True

    return inspected(attempt)


_can_trace_edges = _succeeds(lambda protocol: protocol.segment_edges())
_has_reference = _succeeds(_nominal_states)


def _states_and_inputs(protocol: AbstractProtocol, shares: Any) -> tuple[Array, Array]:
    """Along the reference, as far as it can be had."""
    transfer, times = protocol.transfer, protocol.duration * shares
    if not _has_reference(protocol):
        return end_states(transfer)[:, 0], holding_or_nan(transfer)
    rows = protocol.reference(times)[0], protocol.input(times)
    return tuple(jnp.reshape(x, (len(times), -1)) for x in rows)  # pyright: ignore


@quick_jit
def quickest_rate(protocol: AbstractProtocol) -> Float[Array, ""]:
    """Of the system's own motion, anywhere along the move or held at its ends."""
    shares = np.linspace(-1, _RATE_POINTS + 1, _RATE_POINTS + 3) / _RATE_POINTS
    rates = jax.vmap(functools.partial(quickest_rates, protocol.transfer.system))
    found = rates(*_states_and_inputs(protocol, shares.astype(float_type())))
    return jnp.nan_to_num(found[:, 0], posinf=0).max()


@quick_jit
def _tolerance(
    given: Array,
    protocol: AbstractProtocol,
    distributions: dict,
    holding: Array,
    is_shaken: Array,
) -> Tolerance:
    transfer, rest = protocol.transfer, jnp.zeros_like(protocol.transfer.start)
    if _has_reference(protocol):
        states, inputs = _nominal_states(protocol)
    else:
        states = end_states(transfer)
        inputs = jnp.zeros((2, transfer.num_inputs))
    width = lambda name: (
        rest + (distributions[name]._width() if name in distributions else 0)
    )
    widths = jnp.stack([width("position_error"), width("velocity_error")])
    if "thermal" in distributions:
        widths = jnp.hypot(widths, distributions["thermal"].widths)
    nominal = motion_scales(transfer, states, inputs, protocol.duration)
    cap = jnp.array(default_share(), float_type())
    return Tolerance(given, cap, nominal, widths, holding[1], is_shaken)


def out_of_reach(tol: float, best: float) -> ValueError:
    fix = (
        f", or turn on float64: {ENABLE_FLOAT64}" if float_type() == np.float32 else "."
    )
    what = f"`tol` = {tol:.3g}" if tol else "The default `tol`"
    return ValueError(
        f"{what} is out of reach in {float_type()}, where rounding leaves about "
        f"{best:.1g}. Raise `tol`{fix}"
    )


def _as_given(tol: Any, protocol: AbstractProtocol) -> Array:
    given = as_positive("tol", tol)
    ends = [known_value(q) for q in (protocol.transfer.start, protocol.transfer.target)]
    size = max((np.abs(q).max() for q in ends if q is not None), default=0.0)
    value, floor = known_value(given), _FLOOR * np.finfo(float_type()).eps * size
    if value is not None and value < floor:
        raise out_of_reach(float(value), floor)
    return given


def requested(
    tol: Any, protocol: AbstractProtocol, members: Members
) -> tuple[Array, AbstractProtocol, dict]:
    """All that decides the tolerance."""
    given: Any = np.zeros((), float_type()) if tol is None else _as_given(tol, protocol)
    names = {
        "position_error",
        "velocity_error",
        "thermal",
    } & members.distributions.keys()
    return given, protocol, {x: members.distributions[x] for x in names}


def as_tolerance(tol: Any, protocol: AbstractProtocol, members: Members) -> Tolerance:
    holding = holding_or_nan(protocol.transfer)
    is_shaken: Any = np.bool_(bool(members.noises()))
    return _tolerance(*requested(tol, the_move(protocol), members), holding, is_shaken)
