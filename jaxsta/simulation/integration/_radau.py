"""The three-stage Radau IIA method, for systems that their damping makes stiff."""

import functools
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._program import in_kernels
from ...compiler._scalars import split
from ...mechanics._equations import (
    Vector,
    applied_force,
    damping_matrix,
    inverse_dynamics,
    mass_matrix,
    solve_unrolled,
)
from ...mechanics._system import System

TIMES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
# Each gains an order in the step, and the method has five.
_ITERATIONS = 5

_POWERS = np.vander(TIMES, 4, increasing=True)
_MATRIX = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])


def _real_form() -> tuple[np.ndarray, float, complex]:
    """The basis in which the matrix is its real eigenvalue, and a block for the other two."""
    values, vectors = np.linalg.eig(_MATRIX)
    _, real, upper = np.argsort(np.imag(values))
    first, second = vectors[:, real], vectors[:, upper]
    columns = np.real(first), np.real(second), -np.imag(second)
    return np.stack(columns, axis=1), complex(values[real]).real, complex(values[upper])


_BASIS, _REAL, _COMPLEX = _real_form()


def _stages(y: tuple[Vector, Vector], h: Array, a: Array) -> tuple[Array, Array]:
    v = y[1][None] + h * (_MATRIX @ a)
    return y[0][None] + h * (_MATRIX @ v), v


def _improved(
    system: System, y: tuple, h: Array, inputs: list, a: Float[Array, "3 coordinates"]
) -> Float[Array, "3 coordinates"]:
    """A Newton step for the stages' accelerations, with only the mass and the damping."""
    lacking = [
        applied_force(system, q, u) - inverse_dynamics(system, q, v, own)
        for q, v, u, own in zip(*_stages(y, h, a), inputs, a)
    ]
    first, second, third = np.linalg.inv(_BASIS) @ jnp.stack(lacking)
    middle = y[0] + h / 2 * y[1], y[1]
    mass, damping = mass_matrix(system, *middle), h * damping_matrix(system, *middle)
    same, across = mass + _COMPLEX.real * damping, -_COMPLEX.imag * damping
    # The complex system, in a symmetric form that needs no pivoting.
    pair = jnp.block([[same, across], [across, -same]])
    changes = [
        solve_unrolled(mass + _REAL * damping, first),
        solve_unrolled(pair, jnp.append(second, -third)),
    ]
    return a + _BASIS @ jnp.concatenate(changes).reshape(a.shape)


def _end(y: tuple, h: Array, a: Array) -> tuple[Array, ...]:
    return tuple(x[-1] for x in _stages(y, h, a))


class RadauSolver(diffrax.AbstractSolver):
    """It works on the inverse dynamics, so `args` is the system, the inputs and the back end."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms):
        return 5

    def init(self, terms, t0, t1, y0, args):
        return None

    def func(self, terms, t0, y0, args):
        return terms.vf(t0, y0, args)

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        (system, inputs, backend), h = args, terms.contr(t0, t1)
        call = functools.partial(in_kernels, backend=backend)
        # The matrices are factored once, as the state and the step decide them.
        newton = functools.partial(
            call, system, y0, h, inputs, function=_improved, early=(1, 2)
        )
        a: Any = split(jnp.zeros((3, *y0[0].shape), h.dtype))
        factors = newton(a)
        a = lax.scan(
            lambda a, _: (newton(a, prepared=factors), None), a, length=_ITERATIONS
        )[0]
        y = call(y0, h, a, function=_end)
        return y, None, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful
