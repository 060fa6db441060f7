"""This module provides the end of each member's run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ..._arguments import float_type, has_tracer, on_device
from ..._report import Rows
from ...formats import stored_as
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from ..ensembles import Ensemble, drawn_by, replicates_of
from ..integration import Wanted
from ._outputs import AbstractWithOutputs, blank_outputs, output
from ._summary import SweepSummary, as_sample, completed, from_sample, summarise


@stored_as("SweepResult")
class SweepResult(AbstractWithOutputs):
    r"""This is the end of each member's run. Members are the first axis.

    Attributes:
        final_position: q at the end.
        final_velocity: v at the end.
        energy_error: $|E - E_\text{target}| / |E_\text{target}|$, both with the member's true
            parameters; NaN where the target's energy is 0.
        state_error: the norm of the error in (q, v).
        scaled_error: that, with each component over its scale, so it has no units.
        excitation: $E - E_\text{target}$, less the work of the target's holding input along the
            straight line from the target: in a trap, the heating.
        trapped: whether the final state is bound; None unless the system has that function.
        ok: False for a member that diverged or missed the tolerance, or whose mass matrix is
            not positive definite, or one of whose observables is not finite.
        noise_hold: how long each value of a noise was held, or None with no noise.
        protocol: the one that was run.
        ensemble: its members.
        times: those that were asked for, or None.
        position: q at those, as (members, times, coordinates).
        velocity: v, likewise.
    """

    final_position: Float[Array, "members coordinates"]
    final_velocity: Float[Array, "members coordinates"]
    ok: Bool[Array, " members"]
    _outputs: dict[str, Shaped[Array, " members"]]
    protocol: AbstractProtocol
    ensemble: Ensemble | None
    noise_hold: Float[Array, ""] | None = None
    _verified: Float[np.ndarray, ""] | None = None
    times: Float[Array, " times"] | None = None

    position, velocity = output("position"), output("velocity")

    @property
    def drawn(self) -> dict[str, Any] | None:
        """Return each member's `position_error`, `velocity_error` and true `params`.

        The errors include a thermal start. It is None for a result that has no `ensemble`.
        """
        return self.ensemble and drawn_by(self.protocol.transfer, self.ensemble)

    @property
    def verified(self) -> Any:
        """Return the fraction of the members whose error a second solve estimated."""
        return from_sample(self._verified)

    @property
    def mean_energy_error(self) -> Float[Array, ""]:
        """Return the mean over all members; NaN, as is its gradient, if one failed."""
        return _strict_mean(self.energy_error, self.ok)

    @property
    def mean_excitation(self) -> Float[Array, ""]:
        """Return the mean excitation, as `mean_energy_error` does."""
        values = jnp.nan if self.excitation is None else self.excitation
        return _strict_mean(values, self.ok)

    def summary(self) -> SweepSummary:
        """Return the statistics of these members. It does not work under a JAX transformation."""
        if has_tracer((self.ok, self._outputs)):
            raise ValueError(
                "`summary()` does not work under jit, vmap or grad. Use "
                "`mean_energy_error`, or reduce the members' arrays with jax.numpy."
            )
        ends = Ends(self.final_position, self.final_velocity, self.ok, self._outputs)
        summary = summarise(ends, replicates_of(self.ensemble))
        return completed(
            summary, self.protocol, self.noise_hold, self.verified, self.times
        )

    def _rows(self) -> Rows | None:
        return self.summary()._rows() if self.ok.ndim == 1 else None


@jax.jit
def _strict_mean(values: Array, ok: Array) -> Array:
    return jnp.mean(
        values * jnp.where(ok & jnp.isfinite(values), 1.0, jnp.nan), axis=-1
    )


@stored_as("Ends")
class Ends(NamedTuple):
    """These are the arrays of a `SweepResult`."""

    final_position: Any
    final_velocity: Any
    ok: Any
    outputs: dict[str, Any]

    @staticmethod
    def blank(size: int, transfer: Transfer, wanted: Wanted) -> "Ends":
        state = lambda: np.zeros((size, transfer.num_coordinates), float_type())
        outputs = blank_outputs(size, transfer, np, wanted)
        return Ends(state(), state(), np.zeros(size, bool), outputs)

    def result(
        self,
        protocol: Any,
        ensemble: Ensemble | None = None,
        noise_hold: Any = None,
        verified: float = 1.0,
        times: Any = None,
    ) -> SweepResult:
        arrays = self, noise_hold, times
        ends, hold, times = arrays if has_tracer(arrays) else on_device(arrays)
        return SweepResult(*ends, protocol, ensemble, hold, as_sample(verified), times)  # pyright: ignore[reportCallIssue]
