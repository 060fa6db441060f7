"""A `Trajectory` is the record of one run."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._report import Rows, numbers, percent
from ...formats import stored_as
from ...protocols._base import AbstractProtocol
from ._outputs import AbstractWithOutputs, undefined_rows
from ._summary import UNDEFINED_ENERGY_ERROR, WHY_RUNS_FAIL, hold_rows, is_excitable

_FEW_IMPACTS = 6


@stored_as("Trajectory")
class Trajectory(AbstractWithOutputs):
    """This is one run. It also has the fields of a `SweepResult`, for its one member.

    Attributes:
        times: when it was recorded.
        position: q, with a row for each time.
        velocity: v, likewise.
        input: the command, after feedback and limits. With no `Drive` it has the noise too.
        delivered: what the mechanism felt: after any drive, and noise.
        impact_times: when it hit a stop, in order; None if the system has no `gaps`. Under a JAX
            transformation they are the first 1,024, padded with NaN.
    """

    times: Float[Array, " times"]
    position: Float[Array, "times coordinates"]
    velocity: Float[Array, "times coordinates"]
    input: Float[Array, "times inputs"]
    final_position: Float[Array, " coordinates"]
    final_velocity: Float[Array, " coordinates"]
    ok: Bool[Array, ""]
    _outputs: dict[str, Array]
    protocol: AbstractProtocol
    noise_hold: Float[Array, ""] | None = None
    impact_times: Float[Array, " impacts"] | None = None
    _delivered: Float[Array, "times inputs"] | None = None

    @property
    def delivered(self) -> Float[Array, "times inputs"]:
        return self.input if self._delivered is None else self._delivered

    def _rows(self) -> Rows | None:
        if self.ok.ndim:
            return None
        if not self.ok:
            return undefined_rows(self._outputs) or [
                ("failed", f"the run {WHY_RUNS_FAIL}")
            ]
        rows = [
            ("duration", f"{float(self.protocol.duration):.7g} s"),
            ("final position", numbers(self.final_position)),
            ("final velocity", numbers(self.final_velocity)),
        ]
        is_excited = self.excitation is not None and np.isfinite(self.excitation)
        is_excited = is_excited and is_excitable(self.protocol)
        if np.isfinite(self.energy_error):
            rows.append(("energy error", percent(self.energy_error)))
        elif not is_excited:
            rows.append(("energy error", UNDEFINED_ENERGY_ERROR))
        errors = {
            "excitation": self.excitation if is_excited else None,
            "state error": self.state_error,
            "scaled error": self.scaled_error,
        }
        rows += [(name, numbers(x, 4)) for name, x in errors.items() if x is not None]
        if self.trapped is not None:
            rows.append(("trapped", "yes" if self.trapped else "no"))
        rows += [(name, numbers(x, 4)) for name, x in self.observed.items()]
        if self.impact_times is not None:
            rows.append(("impacts", _describe_impacts(np.asarray(self.impact_times))))
        return rows + hold_rows(self.noise_hold)


def _describe_impacts(times: np.ndarray) -> str:
    times = times[np.isfinite(times)]
    if len(times) > _FEW_IMPACTS:
        return f"{len(times):,}, from {numbers(times[0])} to {numbers(times[-1])} s"
    return f"at {numbers(times)} s" if len(times) else "none"
