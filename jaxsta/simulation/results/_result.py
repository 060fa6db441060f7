"""The end of each member's run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arguments import float_type, has_tracer, on_device
from ..._report import AbstractReport, Rows
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from ..ensembles import Ensemble
from ._statistics import SweepSummary, summarise, with_hold


class SweepResult(AbstractReport):
    r"""The end of each member's run. Members are the first axis.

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
            not positive definite.
        noise_hold: how long each value of a noise was held, or None with no noise.
        protocol: the one that was run.
        ensemble: its members.
    """

    final_position: Float[Array, "members coordinates"]
    final_velocity: Float[Array, "members coordinates"]
    energy_error: Float[Array, " members"]
    state_error: Float[Array, " members"]
    ok: Bool[Array, " members"]
    protocol: AbstractProtocol
    ensemble: Ensemble | None
    # None if it was saved without them.
    scaled_error: Float[Array, " members"] | None = None
    excitation: Float[Array, " members"] | None = None
    trapped: Bool[Array, " members"] | None = None
    noise_hold: Float[Array, ""] | None = None

    @property
    def mean_energy_error(self) -> Float[Array, ""]:
        """The mean over all members; NaN, as is its gradient, if one failed."""
        return _strict_mean(self.energy_error, self.ok)

    @property
    def mean_excitation(self) -> Float[Array, ""]:
        """As `mean_energy_error`."""
        values = jnp.nan if self.excitation is None else self.excitation
        return _strict_mean(values, self.ok)

    def summary(self) -> SweepSummary:
        """The statistics of these members. It does not work under a JAX transformation."""
        if has_tracer((self.ok, self.energy_error, self.state_error)):
            raise ValueError(
                "`summary()` does not work under jit, vmap or grad. Use "
                "`mean_energy_error`, or reduce the members' arrays with jax.numpy."
            )
        return with_hold(summarise(self), self.noise_hold)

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
    excitation: Any = None
    trapped: Any = None

    @staticmethod
    def of(outcome: Any) -> "Ends":
        others = (getattr(outcome, name) for name in Ends._fields[2:])
        return Ends(outcome.final[:, 0], outcome.final[:, 1], *others)

    @staticmethod
    def blank(size: int, transfer: Transfer) -> "Ends":
        state = lambda: np.zeros((size, transfer.num_coordinates), float_type())
        number, flag = (lambda: np.zeros(size, float_type())), np.zeros(size, bool)
        trapped = flag.copy() if transfer.system._has("trapped") else None
        return Ends(
            state(), state(), number(), number(), flag, number(), number(), trapped
        )

    def result(
        self,
        protocol: AbstractProtocol,
        ensemble: Ensemble | None = None,
        noise_hold: Any = None,
    ) -> SweepResult:
        arrays = self._asdict() | {"noise_hold": noise_hold}
        arrays = arrays if has_tracer(arrays) else on_device(arrays)
        return SweepResult(protocol=protocol, ensemble=ensemble, **arrays)
