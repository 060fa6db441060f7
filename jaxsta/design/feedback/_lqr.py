"""This module provides linear-quadratic feedback along a move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arguments import as_positive, has_tracer
from ..._module import replaceable
from ..._report import Rows, numbers
from ..._status import DesignError
from ...compiler._cache import compiled
from ...formats import stored_as
from ...mechanics._equations import Input, Time, Vector
from ...mechanics._transfer import arriving, bounds, moving_ends
from ...protocols._base import (
    AbstractFeedback,
    AbstractProtocol,
    Free,
    run_end,
    saturate,
)
from ...protocols._checks import check_open_loop
from ...protocols._kept import kept
from ...protocols._periods import count_samples, even_samples
from ...solvers._regulator import Stage, gains_along, steady
from .._controllability import unstable_mode
from .._ends import check_ends
from ._sampled_model import Samples, sampled_model, samples_in_the_delay
from ._weights import as_matrix, as_weight, free_weight, with_correlations

_WEIGHTS = ("state_weight", "input_weight", "final_weight")
# Where holding the target costs for ever, the cost counts for this many times the move's duration.
_PATIENCE = 100.0


def _of_the_motion(weight: Array, samples: Samples, size: int) -> Array:
    """Weigh (q, v), which have this size. The drive's states cost nothing."""
    return jnp.pad(
        as_matrix(weight, samples.state_unit[:size]),
        (0, len(samples.state_unit) - size),
    )


@compiled("size", favour="compile")
def _gains(
    samples: Samples, state: Array, inputs: Array, final: Array | None, *, size: int
) -> tuple[Array, Array]:
    """Return the gains along the move, and that for holding the target; NaN if there are none."""
    q, r = _of_the_motion(state, samples, size), as_matrix(inputs, samples.input_unit)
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
        cost = _of_the_motion(final, samples, size) / cost_unit
    gains = gains_along(jax.tree.map(lambda x: x[:-1], stages), cost)
    unit = jnp.outer(samples.input_unit, 1 / samples.state_unit)
    return gains * unit[None], holding * unit


class _Held(NamedTuple):
    correction: Input
    # One that aims at the end of the move stops there.
    until: Time
    # Of the model's state at the next sample, if not all of that is measured.
    prediction: Float[Array, " states"] | None = None


@replaceable
@stored_as("LQR")
class LQR(AbstractFeedback):
    r"""This measures (q, v) every `dt`, and adds a held correction to a protocol's input.

    With $x_k$ the error of (q, v) from the reference at sample $k$, the correction is
    $c_k = -K_k x_k$. For the dynamics linearised along the move, it minimises

    $$\sum_k (x_k^T Q x_k + c_k^T R c_k) \, Δt + x_N^T F x_N$$

    Behind a `Drive`, $x_k$ goes on with what the controller works out for itself: the part of the
    delivered input that is due to its corrections, and those that are still in the delay.

    The simulator clips the total to the limits. `tune` varies the weights; of a matrix, only
    its diagonal, at fixed correlations. Works under `jit` and `vmap`, and has first derivatives.

    Args:
        state_weight, input_weight: $Q$ and $R$, each a scalar, a diagonal or a matrix.
        final_weight: $F$. By default it is the cost of holding the target for ever.
        num_samples: as for `PID`.

    Attributes:
        gains: the $K_k$, of shape (samples, inputs, states), with (q, v) first among the states.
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
        check_open_loop(protocol, type(self).__name__)
        transfer = protocol.transfer
        states = (
            2 * transfer.num_coordinates,
            "the positions and then the velocities",
            True,
        )
        self.protocol, self.dt = protocol, as_positive("dt", dt)
        self.state_weight = as_weight("state_weight", state_weight, *states)
        self.input_weight = as_weight(
            "input_weight", input_weight, transfer.num_inputs, "the inputs", False
        )
        self.final_weight = (
            None
            if final_weight is None
            else as_weight("final_weight", final_weight, *states)
        )
        self._samples = sampled_model(
            kept(protocol),
            self.dt,
            count=count_samples(self.dt, run_end(protocol), num_samples),
            line=samples_in_the_delay(transfer, self.dt),
            ends_with_move=final_weight is not None,
        )
        for name, value in self._designed({}).items():
            setattr(self, name, value)
        if not has_tracer(self):
            self._check()

    def _designed(self, values: dict[str, Array]) -> dict[str, Array]:
        """Return the fields that follow from the parameters, of which these have changed."""
        weights = (values.get(name, getattr(self, name)) for name in _WEIGHTS)
        gains = _gains(self._samples, *weights, size=2 * self.transfer.num_coordinates)
        return dict(zip(("gains", "holding_gain"), gains))

    def _check(self) -> None:
        transfer, moves = self.transfer, moving_ends(self.transfer)[1]
        if moves and self.final_weight is not None and np.isfinite(self.gains).all():
            return  # Nothing comes after the move.
        check_ends(arriving(transfer, run_end(self)), ("target",))
        holding = self.protocol.input(np.asarray(self.duration) + np.asarray(self.dt))
        unit: Any = np.ones(2 * transfer.num_coordinates, self.dt.dtype)
        weight = np.asarray(as_matrix(self.state_weight, unit))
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
        return even_samples(self.dt, run_end(self), self.num_samples)

    def _model(self) -> Samples:
        return self._samples

    def _remembers(self) -> bool:
        return self.gains.shape[-1] > 2 * self.transfer.num_coordinates

    def _estimate(self, prediction: Array, error: Array, row: Array) -> Array:
        """Return the model's state, given the measured `error` of (q, v)."""
        return prediction.at[: len(error)].set(error)

    def _steps(self) -> tuple[Array, Array]:
        """Return the model's A and B in physical units."""
        model = self._model()
        unit = model.state_unit[None, :, None]
        return model.a * unit / unit.swapaxes(1, 2), model.b * unit / model.input_unit[
            None, None
        ]

    def initial_state(self) -> _Held:
        prediction = jnp.zeros(self.gains.shape[-1]) if self._remembers() else None
        return _Held(jnp.zeros(self.transfer.num_inputs), jnp.zeros(()), prediction)

    def update(self, state: _Held, t: Time, q: Vector, v: Vector) -> _Held:
        late, (position, velocity, _) = t > run_end(self), self.reference(t)
        sample = jnp.minimum((t / self.dt + 0.5).astype(int), self.num_samples - 1)
        gain = jnp.where(late, self.holding_gain, self.gains[sample])
        until = jnp.where(late | (self.final_weight is None), jnp.inf, self.duration)
        if state.prediction is None:
            return _Held(gain @ jnp.append(position - q, velocity - v), until)
        row = jnp.where(late, self.num_samples, sample)
        x = self._estimate(
            state.prediction, jnp.append(q - position, v - velocity), row
        )
        correction, middle = -gain @ x, t + self.dt / 2
        nominal = jnp.reshape(self.input(middle), correction.shape)
        applied = (
            saturate(nominal + correction, *bounds(self.transfer, "input")) - nominal
        )
        a, b = self._steps()
        return _Held(
            correction, until, a[row] @ x + b[row] @ jnp.where(t < until, applied, 0.0)
        )

    def _observer_columns(self) -> dict[str, Any]:
        size = 2 * self.transfer.num_coordinates
        return {
            "measure": np.arange(size)[None],
            "M": np.eye(self.gains.shape[-1], size)[None],
        }

    def _columns(self) -> dict[str, Any]:
        """Give the gains for a controller's table: one row for all samples, or one for each."""
        found: dict = {
            "K": np.concatenate([self.gains, np.asarray(self.holding_gain)[None]])
        }
        if self._remembers():
            found |= self._observer_columns() | dict(zip("AB", self._steps()))
        if self.final_weight is not None:
            found["until"] = np.append(np.full(self.num_samples, self.duration), np.inf)
        return found

    def command(self, state: _Held, t: Time, segment: Time) -> Input:
        return self.nominal(t, segment) + jnp.where(
            segment <= state.until, state.correction, 0.0
        )

    def free_parameters(self) -> dict[str, Free]:
        weights = {name: getattr(self, name) for name in _WEIGHTS}
        unit = self._samples.state_unit[: 2 * self.transfer.num_coordinates]
        units = unit, self._samples.input_unit, unit
        return {
            name: free_weight(x, unit)
            for (name, x), unit in zip(weights.items(), units)
            if x is not None
        }

    def with_parameters(self, values: dict[str, Array]) -> "LQR":
        values = {
            name: with_correlations(x, getattr(self, name))
            for name, x in values.items()
        }
        return super().with_parameters(values | self._designed(values))

    def _details(self) -> Rows:
        return [
            *super()._details(),
            ("samples", f"every {float(self.dt):g} s"),
            ("holding gain", numbers(self.holding_gain, 4)),
        ]
