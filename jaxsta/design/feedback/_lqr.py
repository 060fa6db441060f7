"""This module provides linear-quadratic feedback along a move."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Bool, Float

from ..._arguments import as_floats, as_positive, check_sign, has_tracer, known_value
from ..._module import replaceable
from ..._report import Rows, numbers
from ..._status import DesignError
from ...compiler._cache import compiled, quick_jit
from ...formats import stored_as
from ...mechanics._equations import Input, Time, Vector, inertia
from ...mechanics._plant import linearised
from ...mechanics._rates import rough_rate
from ...mechanics._transfer import end_states, moving_ends
from ...protocols._base import AbstractFeedback, AbstractProtocol, Free
from ...protocols._checks import check_open_loop
from ...protocols._kept import kept
from ...protocols._periods import count_samples, even_samples
from ...solvers._regulator import Stage, gains_along, steady
from .._controllability import unstable_mode
from .._ends import check_ends

# The move is linearised at no fewer points. The gains' error goes as their spacing squared.
_POINTS = 2048
_WEIGHTS = ("state_weight", "input_weight", "final_weight")
# A typed matrix may be this far from symmetric, or from positive, in its diagonal's units.
_TYPED = 1e-6
# Where holding the target costs for ever, the cost counts for this many times the move's duration.
_PATIENCE = 100.0


@stored_as("Samples")
class Samples(eqx.Module):
    """This holds the linearised step from each sample to the next, and last, that at the target."""

    a: Float[Array, "samples+1 states states"]
    b: Float[Array, "samples+1 states inputs"]
    lengths: Float[Array, " samples+1"]
    # Of the states and the inputs in `a` and `b`.
    state_unit: Float[Array, " states"]
    input_unit: Input


@compiled("count", "ends_with_move", favour="compile")
def _sampled(
    protocol: AbstractProtocol, dt: Time, *, count: int, ends_with_move: bool
) -> Samples:
    transfer, duration = protocol.transfer, protocol.duration
    system, n, m = transfer.system, transfer.num_coordinates, transfer.num_inputs

    def slopes(t: Time) -> tuple[Array, Array]:
        state = jnp.stack(protocol.reference(jnp.minimum(t, duration))[:2]).reshape(
            2, n
        )
        state = jnp.where(t > duration, end_states(transfer)[1], state)
        return linearised(system, t, state, jnp.reshape(protocol.input(t), m))

    starts = dt * jnp.arange(count)
    lengths = (
        jnp.clip(duration - starts, 0, dt) if ends_with_move else jnp.full(count, dt)
    )
    starts, lengths = jnp.append(starts, duration + dt), jnp.append(lengths, dt)
    parts = max(2, math.ceil(_POINTS / count))
    times = starts[:, None] + jnp.outer(lengths, (jnp.arange(parts) + 0.5) / parts)
    a, b = jax.vmap(jax.vmap(slopes))(times)

    weights = jnp.sqrt(inertia(system, transfer.target))
    weights /= weights.max()
    rate = jnp.maximum(rough_rate(a[-1], weights), 1 / jnp.maximum(duration, dt))
    unit = lax.stop_gradient(jnp.append(1 / weights, rate / weights))
    a, b = a * (unit[None] / unit[:, None])[None, None], b / unit[None, None, :, None]
    authority = lax.stop_gradient(jnp.abs(b).max(axis=(0, 1, 2)) / rate)
    input_unit = jnp.where(authority > 0, 1 / authority, 1.0)

    def part(a: Array, b: Array, length: Time) -> Array:
        rates = jnp.pad(jnp.hstack([a, b * input_unit[None]]), ((0, m), (0, 0)))
        return expm(rates * length, max_squarings=32)

    flows = jax.vmap(jax.vmap(part, (0, 0, None)))(a, b, lengths / parts).swapaxes(0, 1)
    whole = lax.scan(lambda x, flow: (flow @ x, None), flows[0], flows[1:])[0][
        :, : 2 * n
    ]
    return Samples(whole[..., : 2 * n], whole[..., 2 * n :], lengths, unit, input_unit)


def _as_matrix(weight: Array, unit: Array) -> Array:
    matrix = (
        (weight + weight.T) / 2
        if weight.ndim == 2
        else jnp.diag(jnp.broadcast_to(weight, unit.shape))
    )
    return unit[:, None] * matrix * unit[None]


@quick_jit
def _gains(
    samples: Samples, state: Array, inputs: Array, final: Array | None
) -> tuple[Array, Array]:
    """Return the gains along the move, and that for holding the target; NaN if there are none."""
    q, r = _as_matrix(state, samples.state_unit), _as_matrix(inputs, samples.input_unit)
    dt = samples.lengths[-1]
    cost_unit = lax.stop_gradient(jnp.diag(r).max() * dt)
    lengths = samples.lengths[:, None, None]
    # A sample that the move does not reach changes nothing, whatever its input costs.
    stages = Stage(
        samples.a,
        samples.b,
        q[None] * lengths / cost_unit,
        r[None] * jnp.where(lengths > 0, lengths, dt) / cost_unit,
    )
    cost, holding, is_stable = steady(
        jax.tree.map(lambda x: x[-1], stages), dt / samples.lengths.sum() / _PATIENCE
    )
    cost, holding = (jnp.where(is_stable, x, jnp.nan) for x in (cost, holding))
    if final is not None:
        cost = _as_matrix(final, samples.state_unit) / cost_unit
    gains = gains_along(jax.tree.map(lambda x: x[:-1], stages), cost)
    unit = jnp.outer(samples.input_unit, 1 / samples.state_unit)
    return gains * unit[None], holding * unit


def _as_weight(name: str, value: Any, size: int, of: str, allow_zero: bool) -> Array:
    weight = as_floats(name, value)
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar, a diagonal of shape ({size},) or a matrix of shape "
            f"({size}, {size}), for {of}, but has shape {weight.shape}."
        )
    if weight.ndim < 2:
        check_sign(name, weight, allow_zero=allow_zero)
    elif (matrix := known_value(weight)) is not None:
        root = np.sqrt(np.abs(np.diag(matrix)))
        root = np.where(root > 0, root, _TYPED * root.max() or 1.0)
        matrix = matrix / root[:, None] / root[None]
        if np.abs(matrix - matrix.T).max() > _TYPED:
            raise ValueError(
                f"`{name}` must be symmetric. Use the mean of it and its transpose."
            )
        if np.linalg.eigvalsh(matrix)[0] <= (
            -_TYPED if allow_zero else size * np.finfo(matrix.dtype).eps
        ):
            kind, cost = ("semi-", "below 0") if allow_zero else ("", "of 0 or less")
            raise ValueError(
                f"`{name}` must be positive {kind}definite, but gives a cost {cost} in some "
                "direction. Raise its diagonal."
            )
    return weight


def _tunable(weight: Array, unit: Array) -> Free:
    """An entry of 0 takes the scale at which it would cost as much as the dearest."""
    diagonal = jnp.diag(weight) if weight.ndim == 2 else weight
    like = jnp.max(diagonal * unit**2) / unit**2 if weight.ndim else diagonal
    scale = jnp.where(diagonal > 0, diagonal, like)
    if weight.ndim < 2:
        return Free(low=0.0, scale=scale)
    return Free(
        np.where(np.eye(len(weight)), 0.0, -np.inf),
        scale=jnp.sqrt(jnp.outer(scale, scale)),
    )


def _with_correlations(new: Array, old: Array) -> Array:
    """Update a weight. A matrix takes only a new diagonal, and so stays positive."""
    if old.ndim < 2:
        return new
    root = jnp.sqrt(jnp.where(jnp.diag(old) > 0, jnp.diag(old), 1.0))
    stretch = jnp.sqrt(jnp.diag(new)) / root
    return jnp.where(
        np.eye(len(old), dtype=bool), new, old * jnp.outer(stretch, stretch)
    )


class _Held(NamedTuple):
    correction: Input
    # One that aims at the end of the move stops there.
    until: Time


@replaceable
@stored_as("LQR")
class LQR(AbstractFeedback):
    r"""This measures (q, v) every `dt`, and adds a held correction to a protocol's input.

    With $x_k$ the error of (q, v) from the reference at sample $k$, the correction is
    $c_k = -K_k x_k$. For the dynamics linearised along the move, it minimises

    $$\sum_k (x_k^T Q x_k + c_k^T R c_k) \, Δt + x_N^T F x_N$$

    The simulator clips the total to the limits. `tune` varies the weights; of a matrix, only
    its diagonal, at fixed correlations. Works under `jit` and `vmap`, and has first derivatives.

    Args:
        state_weight, input_weight: $Q$ and $R$, each a scalar, a diagonal or a matrix.
        final_weight: $F$. By default it is the cost of holding the target for ever.
        num_samples: as for `PID`.

    Attributes:
        gains: the $K_k$, of shape (samples, inputs, 2n).
        holding_gain: the gain that holds the target for ever. It acts after the move.
    """

    protocol: AbstractProtocol
    state_weight: Array
    input_weight: Array
    final_weight: Array | None
    dt: Time
    gains: Float[Array, "samples inputs states"]
    holding_gain: Float[Array, "inputs states"]
    _samples: Samples

    def __init__(
        self,
        protocol: AbstractProtocol,
        state_weight: Any,
        input_weight: Any,
        *,
        final_weight: Any = None,
        dt: Any,
        num_samples: int | None = None,
    ):
        check_open_loop(protocol, "LQR")
        transfer = protocol.transfer
        states = (
            2 * transfer.num_coordinates,
            "the positions and then the velocities",
            True,
        )
        self.protocol, self.dt = protocol, as_positive("dt", dt)
        self.state_weight = _as_weight("state_weight", state_weight, *states)
        self.input_weight = _as_weight(
            "input_weight", input_weight, transfer.num_inputs, "the inputs", False
        )
        self.final_weight = (
            None
            if final_weight is None
            else _as_weight("final_weight", final_weight, *states)
        )
        count = count_samples(self.dt, protocol.duration, num_samples)
        self._samples = _sampled(
            kept(protocol),
            self.dt,
            count=count,
            ends_with_move=final_weight is not None,
        )
        self.gains, self.holding_gain = _gains(
            self._samples, self.state_weight, self.input_weight, self.final_weight
        )
        if not has_tracer((transfer, self.gains)):
            self._check()

    def _check(self) -> None:
        transfer, moves = self.transfer, moving_ends(self.transfer)[1]
        if moves and self.final_weight is not None and np.isfinite(self.gains).all():
            return  # Nothing comes after the move.
        check_ends(transfer, ("target",))
        holding = self.protocol.input(np.asarray(self.duration) + np.asarray(self.dt))
        unit: Any = np.ones(2 * transfer.num_coordinates, self.dt.dtype)
        weight = np.asarray(_as_matrix(self.state_weight, unit))
        if mode := unstable_mode(transfer, self.duration, holding, weight):
            raise DesignError(
                f"The target cannot be stabilised: no input can reach {mode}, and it does not "
                "decay by itself. Drive it, damp it, or leave it no `state_weight`"
                + (", or give a `final_weight`." if moves else ".")
            )
        if not np.isfinite(self.holding_gain).all():
            raise DesignError(
                f"The target cannot be stabilised by a sample every `dt` = {float(self.dt):g} s: "
                "some motion grows too fast, or returns in step with the samples, or has no "
                "weight. Shorten `dt`, or raise `state_weight`."
            )
        if not np.isfinite(self.gains).all():
            raise DesignError(
                "The dynamics, or their derivatives, are not finite along the reference of "
                "`protocol`. Plot it, and check the system's functions there."
            )

    @property
    def num_samples(self) -> int:
        return self.gains.shape[-3]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.protocol.ok & jnp.isfinite(self.gains).all(axis=(-3, -2, -1))

    def sample_times(self) -> Float[Array, " samples"]:
        return even_samples(self.dt, self.duration, self.num_samples)

    def initial_state(self) -> _Held:
        return _Held(jnp.zeros(self.transfer.num_inputs), jnp.zeros(()))

    def update(self, state: _Held, t: Time, q: Vector, v: Vector) -> _Held:
        late, (position, velocity, _) = t > self.duration, self.reference(t)
        sample = jnp.minimum((t / self.dt + 0.5).astype(int), self.num_samples - 1)
        gain = jnp.where(late, self.holding_gain, self.gains[sample])
        until = jnp.where(late | (self.final_weight is None), jnp.inf, self.duration)
        return _Held(gain @ jnp.append(position - q, velocity - v), until)

    def command(self, state: _Held, t: Time, segment: Time) -> Input:
        return self.nominal(t, segment) + jnp.where(
            segment <= state.until, state.correction, 0.0
        )

    def free_parameters(self) -> dict[str, Free]:
        weights = {name: getattr(self, name) for name in _WEIGHTS}
        units = (
            self._samples.state_unit,
            self._samples.input_unit,
            self._samples.state_unit,
        )
        return {
            name: _tunable(x, unit)
            for (name, x), unit in zip(weights.items(), units)
            if x is not None
        }

    def with_parameters(self, values: dict[str, Array]) -> "LQR":
        values = {
            name: _with_correlations(x, getattr(self, name))
            for name, x in values.items()
        }
        gains, holding = _gains(
            self._samples, *(values.get(name, getattr(self, name)) for name in _WEIGHTS)
        )
        return super().with_parameters(
            values | {"gains": gains, "holding_gain": holding}
        )

    def _details(self) -> Rows:
        return [
            *super()._details(),
            ("samples", f"every {float(self.dt):g} s"),
            ("holding gain", numbers(self.holding_gain, 4)),
        ]
