"""This module provides linear-quadratic feedback from a few measured positions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arguments import as_indices, check_sign, per_channel
from ..._module import replaceable
from ..._report import Rows
from ..._status import DesignError
from ...compiler._cache import compiled, quick_jit
from ...formats import stored_as
from ...mechanics._equations import Input
from ...mechanics._scales import Scales, natural_length
from ...mechanics._transfer import Transfer, channel_label
from ...protocols._base import AbstractProtocol, Free
from ...protocols._checks import check_open_loop
from ...solvers._regulator import Stage, kalman_gains, steady
from ._lqr import LQR
from ._sampled_model import Samples

# Of the move's scales. A filter that began as sure as it ends would be slow to learn an error.
_UNKNOWN = 0.1


@quick_jit
def _usual_doubt(transfer: Transfer, duration: Array) -> Float[Array, " states"]:
    return _UNKNOWN * Scales(natural_length(transfer, duration), duration).state


def _with_disturbance(samples: Samples) -> Samples:
    """Add a constant to each input, after the drive, as further states."""
    direct, m = (
        samples.b if samples.direct is None else samples.direct,
        len(samples.input_unit),
    )
    below = lambda x: jnp.pad(x, ((0, 0), (0, m), (0, 0)))
    a = (
        below(jnp.concatenate([samples.a, direct], axis=2))
        .at[:, -m:, -m:]
        .set(jnp.eye(m)[None])
    )
    unit = jnp.append(samples.state_unit, samples.input_unit)
    return Samples(
        a, below(samples.b), samples.lengths, unit, samples.input_unit, below(direct)
    )


@compiled("measure", "integral", favour="compile")
def _filter(
    samples: Samples,
    measurement_std: Array,
    input_std: Input,
    initial_std: Array,
    *,
    measure: tuple,
    integral: bool,
) -> tuple[Array, Array]:
    """Return the Kalman gains of each sample and of the target, and the predictor's; NaN for none.

    From the last sample on, they are the target's steady ones.
    """
    unit, noise = samples.state_unit, input_std / samples.input_unit
    std = measurement_std / unit[np.array(measure)]
    size = jax.lax.stop_gradient(std.max())
    kicks = (
        (samples.b if samples.direct is None else samples.direct)
        * noise[None, None]
        / size
    )
    process = kicks @ kicks.swapaxes(1, 2)
    if integral:  # The constant may wander by one deviation in the course of the move.
        drift = jnp.diag((noise / size) ** 2) / len(samples.a)
        process = process.at[:, -len(noise) :, -len(noise) :].add(drift[None])
    each = lambda x: jnp.broadcast_to(x, (len(samples.a), *x.shape))
    seen = jnp.eye(len(unit))[:, np.array(measure)]
    duals = Stage(
        samples.a.swapaxes(1, 2), each(seen), process, each(jnp.diag((std / size) ** 2))
    )
    covariance, _, is_stable = steady(jax.tree.map(lambda x: x[-1], duals))
    covariance = jnp.where(is_stable, covariance, jnp.nan)
    unknown = jnp.pad(
        initial_std / unit[: len(initial_std)] / size, (0, len(unit) - len(initial_std))
    )
    along = kalman_gains(
        jax.tree.map(lambda x: x[:-2], duals), covariance + jnp.diag(unknown**2)
    )
    last = kalman_gains(jax.tree.map(lambda x: x[-1:], duals), covariance)
    gains = jnp.concatenate([along, last, last])
    scale = jnp.outer(unit, 1 / unit[np.array(measure)])[None]
    return gains * scale, samples.a[:-1] @ gains[:-1] * scale


@replaceable
@stored_as("LQG")
class LQG(LQR):
    r"""This is `LQR` on a Kalman filter's estimate, from the positions in `measure` alone.

    At sample $k$, with $y_k$ the measured positions less the reference's, and $z_k$ the prediction:

    $$\hat x_k = z_k + M_k (y_k - C z_k), \quad c_k = -K_k \hat x_k, \quad
    z_{k+1} = A_k \hat x_k + B_k c_k$$

    The prediction takes $c_k$ as the limits leave it. The states are those of `LQR`, drive
    included. `tune` varies the weights and `input_std`.

    Args:
        measure: the numbers of the coordinates that have a sensor.
        measurement_std, input_std: the noise of each sensor, and on each input, in one sample.
        integral: also estimate a constant that is added to each input, as one more state, and
            cancel it. That removes a steady error.
        initial_std: how well (q, v) is known at the start, beyond what the filter can tell once it
            is steady. By default a tenth of the move's scales. With 0 the first corrections are
            calm.
        state_weight, input_weight, final_weight, num_samples: as for `LQR`.

    Attributes:
        filter_gains: the predictor's gains $A_k M_k$, of shape (samples, states, measured). The
            last is the steady one, as python-control's `dlqe` has it.
    """

    measure: tuple[int, ...] = eqx.field(static=True)
    measurement_std: Float[Array, " measured"]
    input_std: Input
    initial_std: Float[Array, " states"]
    integral: bool = eqx.field(static=True)
    filter_gains: Float[Array, "samples states measured"]
    # The M of each sample, and last that at the target.
    _kalman_gains: Float[Array, "samples+1 states measured"]

    def __init__(
        self,
        protocol: AbstractProtocol,
        state_weight: Any,
        input_weight: Any,
        *,
        dt: Any,
        measure: Any,
        measurement_std: Any,
        input_std: Any,
        final_weight: Any = None,
        integral: bool = False,
        initial_std: Any = None,
        num_samples: int | None = None,
    ):
        check_open_loop(protocol, "LQG")
        transfer = protocol.transfer
        self.measure = as_indices(
            "measure", measure, transfer.num_coordinates, "coordinate"
        )
        self.measurement_std = per_channel(
            "measurement_std", measurement_std, len(self.measure), "entry of `measure`"
        )
        self.input_std = per_channel(
            "input_std", input_std, transfer.num_inputs, "input"
        )
        check_sign("measurement_std", self.measurement_std)
        check_sign("input_std", self.input_std)
        initial_std = (
            _usual_doubt(transfer, protocol.duration)
            if initial_std is None
            else initial_std
        )
        self.initial_std = per_channel(
            "initial_std", initial_std, 2 * transfer.num_coordinates, "entry of (q, v)"
        )
        check_sign("initial_std", self.initial_std, allow_zero=True)
        self.integral = bool(integral)
        super().__init__(
            protocol,
            state_weight,
            input_weight,
            final_weight=final_weight,
            dt=dt,
            num_samples=num_samples,
        )

    def _model(self) -> Samples:
        return _with_disturbance(self._samples) if self.integral else self._samples

    def _designed(self, values: dict[str, Array]) -> dict[str, Array]:
        found = super()._designed(values)
        if self.integral:
            found = {name: self._cancelling(x) for name, x in found.items()}
        noises = (
            self.measurement_std,
            values.get("input_std", self.input_std),
            self.initial_std,
        )
        gains = _filter(
            self._model(), *noises, measure=self.measure, integral=self.integral
        )
        return found | dict(zip(("_kalman_gains", "filter_gains"), gains))

    def _cancelling(self, gains: Array) -> Array:
        """Add the gains of the constant. The drive's states rest at minus that, and not at 0."""
        n, m = self.transfer.num_coordinates, self.transfer.num_inputs
        of_drive = gains[..., 2 * n :].reshape(
            *gains.shape[:-1], (gains.shape[-1] - 2 * n) // m, m
        )
        own = of_drive.sum(axis=-2)
        return jnp.concatenate(
            [gains, own + jnp.broadcast_to(jnp.eye(m), own.shape)], axis=-1
        )

    def _check(self) -> None:
        super()._check()
        if not np.isfinite(self._kalman_gains).all():
            constant = ", or from a constant input" * self.integral
            raise DesignError(
                f"The state cannot be estimated from {self._sensors()}: some motion that does not "
                f"die out cannot be told from rest{constant} by the coordinates in `measure`. Add "
                "one that it moves"
                + (", or leave `integral` off." if self.integral else ".")
            )

    def _sensors(self) -> str:
        return ", ".join(
            channel_label(self.transfer, "position", i) for i in self.measure
        )

    @property
    def ok(self) -> Bool[Array, ""]:
        return super().ok & jnp.isfinite(self._kalman_gains).all(axis=(-3, -2, -1))

    def _remembers(self) -> bool:
        return True

    def _estimate(self, prediction: Array, error: Array, row: Array) -> Array:
        return (
            prediction
            + self._kalman_gains[row]
            @ (error - prediction[: len(error)])[np.array(self.measure)]
        )

    def _observer_columns(self) -> dict[str, Any]:
        return {"measure": np.array(self.measure)[None], "M": self._kalman_gains}

    def free_parameters(self) -> dict[str, Free]:
        return super().free_parameters() | {
            "input_std": Free(low=0.0, scale=self.input_std)
        }

    def _details(self) -> Rows:
        return [
            *super()._details(),
            ("measures", self._sensors() + ", with integral action" * self.integral),
        ]
