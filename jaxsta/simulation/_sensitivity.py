"""This module tells how the end of a run responds to small errors."""

import dataclasses
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arguments import MOST_STEPS, as_floats, as_steps, has_tracer
from .._numerics import steps_for
from .._progress import shows_progress
from .._report import AbstractReport, Rows, numbers
from ..compiler._backend import Backend, is_traced
from ..compiler._cache import compiled
from ..formats import stored_as
from ..mechanics._rates import check_periods
from ..mechanics.model._params import named_parameters, parameter_name
from ..protocols._base import AbstractProtocol, run_end
from ..protocols._checks import check_protocol
from ..protocols._kept import kept
from ._noise_response import noise_response
from .dispatch import TRACED_STEPS, Engine, most_steps
from .ensembles import NO_NOISE, Backlog, given_members, nominal_backlog
from .integration import as_tolerance
from .results import signed_energy_error

# Steps for each radian of the system's quickest motion, which a nominal run may not show.
_STEPS_PER_RADIAN = 8
# Each count compiles anew, so a run that misses the tolerance gets many more at once.
_FIRST_STEPS, _GROWTH = 128, 8


@stored_as("Sensitivity")
class Sensitivity(AbstractReport):
    """These are derivatives of the final state (q, v) of the nominal run.

    Attributes:
        initial_state: its Jacobian in the initial (q, v).
        params: its Jacobian in the plant's parameters, as their pytree, each with a
            leading state axis. The protocol keeps the nominal parameters.
        gains: the singular values of `initial_state`, largest first.
        directions: in rows, the initial errors that those amplify.
        energy_gradient: the gradient of the signed energy error in the initial (q, v).
        ok: whether the run met the default tolerance of `sweep`.
        protocol: the one that was run; None if it was loaded without what that needs.
    """

    initial_state: Float[Array, "states states"]
    params: PyTree
    gains: Float[Array, " states"]
    directions: Float[Array, "states states"]
    energy_gradient: Float[Array, " states"]
    ok: Bool[Array, ""]
    protocol: AbstractProtocol | None = None

    def __getstate__(self) -> dict:
        """Leave the protocol out if the user's functions keep it from being pickled."""
        try:
            pickle.dumps(self.protocol)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"protocol": None}
        return dict(vars(self))

    def _move(self) -> AbstractProtocol:
        if self.protocol is None:
            raise ValueError(
                "This `Sensitivity` was saved or loaded without its protocol. Give sta.load "
                "your `system`, `limits` and `classes`, or call sta.sensitivity again."
            )
        check_protocol(self.protocol)
        return self.protocol

    def noise_response(
        self, frequencies: Any, source: str = "input", *, steps: int | None = None
    ) -> Float[Array, "..."]:
        """Return the mean excitation for each unit of a weak noise's density, with no sampling.

        Its integral over the `frequencies`, times a one-sided density per Hz as in
        `MeasuredNoise`, is what that noise adds to the excitation of the nominal run.

        Args:
            frequencies: in Hz. The result has their axes, and then those of the source.
            source: "input", or the name of a parameter.
            steps: the least number across the move. Under `jit` it is 4,096 by default, and
                the result is NaN where that is too few.
        """
        return noise_response(self._move(), frequencies, source, steps)

    def predict_energy_error(
        self, position_error: Any = 0.0, velocity_error: Any = 0.0
    ) -> Array:
        """Return the energy error to first order, for errors with any leading axes."""
        total = jnp.zeros(())
        named = {"position_error": position_error, "velocity_error": velocity_error}
        for (name, error), slope in zip(
            named.items(), jnp.split(self.energy_gradient, 2)
        ):
            error = as_floats(name, error)
            if error.shape[-1:] not in ((), slope.shape):
                raise ValueError(
                    f"`{name}` must have {len(slope)} entries on its last axis, but "
                    f"has shape {error.shape}."
                )
            total = total + (error @ slope if error.ndim else error * slope.sum())
        return jnp.abs(total)

    def _rows(self) -> Rows | None:
        if self.gains.ndim > 1:
            return None
        failure = ("failed", "the run diverged, or missed the tolerance")
        rows = [] if self.ok else [failure]
        rows += [
            ("gains", numbers(self.gains, 4)),
            ("dominant initial (q, v)", numbers(self.directions[0], 3)),
        ]
        for path, x in jax.tree.leaves_with_path(self.params):
            rows.append(
                (
                    f"norm for {parameter_name(path)}",
                    numbers(np.linalg.norm(x, axis=0), 4),
                )
            )
        return rows


@compiled("steps", favour="both")
def _differentiate(
    protocol: AbstractProtocol,
    backlog: Backlog | None,
    *,
    steps: int | None,
    backend: Backend,
) -> Sensitivity:
    transfer = protocol.transfer
    n = transfer.num_coordinates

    def run(error: Array, params: PyTree) -> tuple:
        rows = named_parameters(params)
        member = given_members(
            position_error=error[:n], velocity_error=error[n:], **rows
        )
        rows = jax.tree.map(lambda x: x[None], member.rows)
        alone = member._replace(rows=rows, backlog=backlog)
        engine = Engine(protocol, alone, NO_NOISE, steps=steps, backend=backend)
        outcome = jax.tree.map(lambda x: x[0], engine.solve(np.arange(1)))
        relative = signed_energy_error(
            transfer, member, outcome.final, run_end(protocol)
        )
        # Where the energy error is undefined, its gradient must be too.
        relative *= jnp.where(jnp.isnan(relative), jnp.nan, 1.0)
        return (outcome.final.ravel(), relative), outcome.ok

    jacobians, ok = jax.jacfwd(run, (0, 1), has_aux=True)(
        jnp.zeros(2 * n), transfer.system.params
    )
    (by_state, by_params), (energy_gradient, _) = jacobians
    _, gains, directions = jnp.linalg.svd(by_state)
    # A singular vector's sign is arbitrary; its largest entry is made positive.
    largest = jnp.take_along_axis(
        directions, jnp.abs(directions).argmax(axis=1)[:, None], 1
    )
    return Sensitivity(
        by_state,
        by_params,
        gains,
        directions * jnp.sign(largest),
        energy_gradient,
        ok,
    )


@shows_progress
def sensitivity(protocol: AbstractProtocol, *, steps: int | None = None) -> Sensitivity:
    """Work out the Jacobians of a protocol's final state, feedback included.

    `steps` is as for `sweep`. Works under `jit` and `vmap`.
    """
    check_protocol(protocol)
    steps = as_steps(steps)
    given, protocol = protocol, kept(protocol)
    radians, backlog = 0.0, nominal_backlog(protocol)
    if steps is None and not is_traced(protocol):
        rate = as_tolerance(
            None, protocol, given_members(position_error=0.0)
        ).nominal.rate
        check_periods(radians := float(rate) * float(protocol.duration))
        needed = _STEPS_PER_RADIAN * radians
        if needed > min(TRACED_STEPS.values()):
            steps = steps_for(needed, 1, most=MOST_STEPS, growth=4)
    result = _differentiate(protocol, backlog, steps=steps)
    while (
        not has_tracer(result)
        and not result.ok
        and (steps := _GROWTH * (steps or _FIRST_STEPS)) <= most_steps(radians)
    ):
        result = _differentiate(protocol, backlog, steps=steps)
    return dataclasses.replace(result, protocol=given)
