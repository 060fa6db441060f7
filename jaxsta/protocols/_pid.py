"""This module provides sampled PID tracking."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import as_indices, as_positive, check_sign, per_channel
from .._report import Rows
from ..compiler._cache import quick_jit
from ..formats import stored_as
from ..mechanics._actuation import input_jacobian
from ..mechanics._equations import Input, Time, Vector, mass_matrix
from ..mechanics._transfer import Transfer, bounds
from ..mechanics.model._drive import DRIVE_TIMES, drive_times
from ..mechanics.model._schedule import just_after
from ._base import AbstractFeedback, AbstractProtocol, Free, run_end
from ._checks import check_input_per_coordinate, check_open_loop
from ._kept import kept
from ._periods import count_samples, even_samples


class _Memory(NamedTuple):
    held: Input
    integral: Vector
    error: Vector
    started: Bool[Array, ""]


def _as_measure(measure: Any, transfer: Transfer) -> tuple[int, ...] | None:
    if measure is None:
        fix = "Give `measure`, the coordinate that each input's loop reads, or use"
        return check_input_per_coordinate(transfer, "PID", fix)
    found = as_indices("measure", measure, transfer.num_coordinates, "coordinate")
    if len(found) != transfer.num_inputs:
        raise ValueError(
            f"`measure` must name one coordinate for each of the {transfer.num_inputs} inputs, but "
            f"has {len(found)} entries."
        )
    return found


@stored_as("PID")
class PID(AbstractFeedback):
    r"""Track a protocol's reference, sampling every `dt` and holding the command.

    With $e_k$ the reference less the measurement at sample $k$, the command is

    $$u_k = k_p e_k + k_i \sum_{j ≤ k} e_j Δt + k_d \frac{e_k - e_{k-1}}{Δt}$$

    The last term is 0 at the first sample.

    Args:
        kp, ki, kd: a scalar, or a gain for each channel.
        feedforward: add the nominal input at each sample.
        anti_windup: stop a channel's integral while it would deepen saturation.
        measure: for each input, the number of the coordinate that its loop reads. By default
            there is an input for each coordinate, which reads that.
        num_samples: needed only where `dt` or the duration is traced by `jit` or
            `vmap`: at least duration / dt.
    """

    protocol: AbstractProtocol
    kp: Input
    ki: Input
    kd: Input
    dt: Time
    feedforward: bool = eqx.field(static=True)
    anti_windup: bool = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    measure: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        protocol: AbstractProtocol,
        kp: Any = 0.0,
        ki: Any = 0.0,
        kd: Any = 0.0,
        dt: Any = 0.01,
        feedforward: bool = False,
        *,
        anti_windup: bool = False,
        num_samples: int | None = None,
        measure: Any = None,
    ):
        check_open_loop(protocol, "PID")
        self.protocol, self.measure = protocol, _as_measure(measure, protocol.transfer)
        for name, gain in (("kp", kp), ("ki", ki), ("kd", kd)):
            gain = per_channel(name, gain, protocol.transfer.num_inputs, "input")
            check_sign(name, gain, allow_zero=True)
            setattr(self, name, gain)
        self.dt = as_positive("dt", dt)
        self.feedforward, self.anti_windup = bool(feedforward), bool(anti_windup)
        self.num_samples = count_samples(self.dt, run_end(protocol), num_samples)

    def sample_times(self) -> Float[Array, " samples"]:
        return even_samples(self.dt, run_end(self), self.num_samples)

    def segment_edges(self) -> Float[Array, " edges"]:
        return AbstractProtocol.segment_edges(self)  # Only samples change the input.

    def initial_state(self) -> _Memory:
        zero = jnp.zeros_like(self.kp)
        return _Memory(zero, zero, zero, jnp.array(False))

    def _feed_forward(self, t: Time) -> Input:
        if self.transfer.system._has(
            "delay"
        ):  # A sample may then fall on the move's end.
            is_last = (
                jnp.abs(t - self.duration) < just_after(self.duration) - self.duration
            )
            t = jnp.where(is_last, just_after(self.duration), t)
        return self.input(t)

    def update(self, state: _Memory, t: Time, q: Vector, v: Vector) -> _Memory:
        error = self.reference(t)[0] - q
        error = error if self.measure is None else error[np.array(self.measure)]
        slope = jnp.where(state.started, (error - state.error) / self.dt, 0.0)
        rest = self.kp * error + self.kd * slope
        if self.feedforward:
            rest = rest + self._feed_forward(t)
        integral = state.integral + error * self.dt
        if self.anti_windup:
            low, high = bounds(self.transfer, "input")
            wanted = rest + self.ki * integral
            winding = ((wanted > high) & (error > 0)) | ((wanted < low) & (error < 0))
            integral = jnp.where(winding, state.integral, integral)
        return _Memory(rest + self.ki * integral, integral, error, jnp.array(True))

    def command(self, state: _Memory, t: Time, segment: Time) -> Input:
        return state.held

    def avoids_kinks(self, state: Any) -> bool:
        return True

    def free_parameters(self) -> dict[str, Free]:
        scales = _typical_gains(kept(self))
        return {name: Free(low=0.0, scale=scale) for name, scale in scales.items()}

    def _read(self) -> np.ndarray:
        return np.array(self.measure or range(self.transfer.num_inputs))

    def _columns(self) -> dict[str, Any]:
        """Give the gains for a controller's table, as one row for all samples."""
        found = {"measure": self._read(), "kp": self.kp, "ki": self.ki, "kd": self.kd}
        found["anti_windup"] = int(self.anti_windup)
        return {name: np.asarray(x)[None] for name, x in found.items()}

    def _details(self) -> Rows:
        options = [name for name in ("feedforward", "anti_windup") if vars(self)[name]]
        sampling = ", ".join([f"every {float(self.dt):g} s", *options])
        return [*super()._details(), ("samples", sampling)]


@quick_jit
def _typical_gains(pid: PID) -> dict[str, Input]:
    """Return gains that would put each channel's poles a tenth of the way to the sample rate."""
    system = pid.transfer.system
    q, v, _ = pid.reference(pid.duration / 2)
    response = jnp.diag(
        input_jacobian(system, q, pid.input(pid.duration / 2))[pid._read()]
    )
    inertia = jnp.diag(mass_matrix(system, q, v))[pid._read()]
    inertia = inertia / jnp.where(response != 0, jnp.abs(response), 1.0)
    wait = sum(drive_times(system, x, len(response)) for x in DRIVE_TIMES)
    rate = 0.1 / (pid.dt + wait / 2)
    return {"kp": inertia * rate**2, "ki": inertia * rate**3 / 4, "kd": inertia * rate}
