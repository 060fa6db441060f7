"""The end of each member's run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arguments import has_tracer, on_device
from .._report import AbstractReport, Rows
from ..protocols._base import AbstractProtocol
from ._accuracy import Outcome
from ._ensemble import Ensemble
from ._statistics import SweepSummary, summarise


class SweepResult(AbstractReport):
    """The end of each member's run.

    `energy_error` is |E - E_target| / |E_target|, both with the member's true
    parameters; NaN where E_target is 0. `state_error` is the norm of (q - target, v).
    `scaled_error` is that with each component over its scale, so it has no units. `ok` is
    False for a member that diverged or missed the tolerance, or whose mass matrix is not
    positive definite.
    """

    final_position: Float[Array, "members coordinates"]
    final_velocity: Float[Array, "members coordinates"]
    energy_error: Float[Array, " members"]
    state_error: Float[Array, " members"]
    ok: Bool[Array, " members"]
    protocol: AbstractProtocol
    ensemble: Ensemble | None
    # None if it was saved without one.
    scaled_error: Float[Array, " members"] | None = None

    @property
    def mean_energy_error(self) -> Float[Array, ""]:
        """The mean over all members; NaN, as is its gradient, if one failed."""
        return _strict_mean(self.energy_error, self.ok)

    def summary(self) -> SweepSummary:
        if has_tracer((self.ok, self.energy_error, self.state_error)):
            raise ValueError(
                "`summary()` does not work under jit, vmap or grad. Use "
                "`mean_energy_error`, or reduce the members' arrays with jax.numpy."
            )
        return summarise(self)

    def _rows(self) -> Rows | None:
        return self.summary()._rows() if self.ok.ndim == 1 else None


@jax.jit
def _strict_mean(values: Array, ok: Array) -> Array:
    return jnp.mean(
        values * jnp.where(ok & jnp.isfinite(values), 1.0, jnp.nan), axis=-1
    )


class Ends(NamedTuple):
    """The arrays of a `SweepResult`."""

    final_position: Any
    final_velocity: Any
    energy_error: Any
    state_error: Any
    ok: Any
    scaled_error: Any = None

    @staticmethod
    def of(outcome: Outcome) -> "Ends":
        final, errors = outcome.final, (outcome.energy_error, outcome.state_error)
        return Ends(final[:, 0], final[:, 1], *errors, outcome.ok, outcome.scaled_error)

    def result(
        self, protocol: AbstractProtocol, ensemble: Ensemble | None
    ) -> SweepResult:
        *arrays, scaled = self if has_tracer(self) else on_device(self)
        return SweepResult(
            *arrays, protocol=protocol, ensemble=ensemble, scaled_error=scaled
        )
