"""How the end of a run responds to small errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arguments import as_count, as_floats, has_tracer
from .._report import AbstractReport, Rows, numbers
from ..compiler._backend import Backend, compiled
from ..protocols._base import AbstractProtocol, check_protocol
from ._accuracy import MAX_STEPS, as_tolerance, solve_traced
from ._ensemble import parameter_name
from ._errors import signed_energy_error
from ._members import Holds, Members
from ._mesh import segments


class Sensitivity(AbstractReport):
    """Derivatives of the final state (q, v) of the nominal run.

    Attributes:
        initial_state: its Jacobian in the initial (q, v).
        params: its Jacobian in the plant's parameters, as their pytree, each with a
            leading state axis. The protocol keeps the nominal parameters.
        gains, directions: the singular values of `initial_state`, largest first, and in
            rows the initial errors that they amplify.
        energy_gradient: the gradient of (E - E_target) / E_target in the initial (q, v).
        ok: whether the run met the default tolerance of `sweep`.
    """

    initial_state: Float[Array, "states states"]
    params: PyTree
    gains: Float[Array, " states"]
    directions: Float[Array, "states states"]
    energy_gradient: Float[Array, " states"]
    ok: Bool[Array, ""]

    def predict_energy_error(
        self, position_error: Any = 0.0, velocity_error: Any = 0.0
    ) -> Array:
        """The energy error to first order, for errors with any leading axes."""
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
    protocol: AbstractProtocol, tol: Any, *, steps: int | None, backend: Backend
) -> Sensitivity:
    transfer, mesh = protocol.transfer, segments(protocol, Holds(None, 1))
    n = transfer.num_coordinates

    def run(error: Array, params: PyTree) -> tuple:
        rows = {
            parameter_name(path): x for path, x in jax.tree.leaves_with_path(params)
        }
        rows |= {"position_error": error[:n], "velocity_error": error[n:]}
        member = Members(jnp.uint32(0), rows, {}, jnp.zeros(2, jnp.uint32))
        outcome = solve_traced(protocol, member, mesh, tol, steps, backend)
        relative = signed_energy_error(transfer, member, outcome.final)
        # Where the energy error is undefined, its gradient must be too.
        relative *= jnp.where(jnp.isnan(relative), jnp.nan, 1.0)
        return (outcome.final.ravel(), relative), outcome.estimate

    jacobians, estimate = jax.jacfwd(run, (0, 1), has_aux=True)(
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
        estimate <= tol,
    )


def sensitivity(protocol: AbstractProtocol, *, steps: int | None = None) -> Sensitivity:
    """The Jacobians of a protocol's final state, feedback included.

    `steps` is as for `sweep`. Works under `jit` and `vmap`.
    """
    check_protocol(protocol)
    steps = None if steps is None else as_count("steps", steps)
    tol = as_tolerance(None, protocol)
    result = _differentiate(protocol, tol, steps=steps)
    while (
        not has_tracer(result)
        and not result.ok
        and (steps := 8 * (steps or 128)) <= MAX_STEPS
    ):
        result = _differentiate(protocol, tol, steps=steps)
    return result
