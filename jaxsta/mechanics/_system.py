"""A mechanical system, given by its Lagrangian."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._arguments import as_count, as_floats, as_vector, has_tracer
from .._report import AbstractReport, Rows, numbers
from ..compiler._captured import captured
from . import _equations as equations
from ._actuation import holding_input
from ._equations import Matrix, Vector


class Linearization(AbstractReport):
    """Small motions about rest, M x'' + D x' + K x = 0, and their `poles`."""

    M: Matrix
    D: Matrix
    K: Matrix

    @property
    def poles(self) -> Complex[Array, " states"]:
        """The eigenvalues of the first-order system, the least stable first."""
        zero = jnp.zeros_like(self.M)
        identity = jnp.broadcast_to(jnp.eye(zero.shape[-1]), zero.shape)
        stiffness, damping = (-jnp.linalg.solve(self.M, x) for x in (self.K, self.D))
        matrix = jnp.block([[zero, identity], [stiffness, damping]])
        return jnp.sort(jnp.linalg.eigvals(matrix))[..., ::-1]

    def _rows(self) -> Rows | None:
        if self.M.ndim > 2:
            return None
        rows = [(name, " ".join(map(numbers, getattr(self, name)))) for name in "MDK"]
        return [*rows, ("poles", numbers(self.poles))]


def _is_typed_array(x: Any) -> bool:
    """Whether `x` is a list or tuple of numbers, perhaps nested."""
    number = lambda x: isinstance(x, int | float) or (eqx.is_array(x) and x.ndim == 0)
    plain = lambda x: number(x) or _is_typed_array(x)
    return type(x) in (list, tuple) and len(x) > 0 and all(map(plain, x))


def is_one_parameter(x: Any, params: PyTree) -> bool:
    """Whether part of `params` is an array as people type one. An outermost tuple is not."""
    return _is_typed_array(x) and not (x is params and type(x) is tuple)


def as_params(params: PyTree) -> PyTree:
    convert = lambda path, x: as_floats(f"params{jax.tree_util.keystr(path)}", x)
    is_leaf = lambda x: is_one_parameter(x, params)
    return jax.tree.map_with_path(convert, params, is_leaf=is_leaf)


def _as_labels(name: str, labels: Sequence[str] | None) -> tuple[str, ...] | None:
    if labels is None:
        return None
    result = (labels,) if isinstance(labels, str) else tuple(labels)
    if not all(isinstance(label, str) for label in result):
        raise TypeError(f"`{name}` must be strings such as 'x [m]', but got {labels}.")
    return result


@functools.partial(jax.jit, static_argnums=0)
def _at_each(equation: Callable, system: "System", *arrays: Array) -> Array:
    """Apply an equation of one state over the arrays' shared leading axes."""
    equations.check_coordinate_count(system, arrays[0].shape[-1], "q")
    batch = jnp.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    function = functools.partial(equation, system)
    for _ in batch:
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in arrays))


def _checked_acceleration(system: "System", q: Vector, v: Vector, u: Array):
    singular = equations.is_singular(equations.mass_matrix(system, q, v))
    return equations.acceleration(system, q, v, u), singular


@jax.jit
def linearize(system: "System", q: Vector) -> Linearization:
    equations.check_coordinate_count(system, len(q), "q")
    unlimited = jnp.full(system.num_inputs or len(q), jnp.inf)
    u, _ = holding_input(system, q, -unlimited, unlimited)

    def imbalance(q: Vector, v: Vector, a: Vector) -> Vector:
        needed = equations.inverse_dynamics(system, q, v, a)
        return needed - equations.applied_force(system, q, u)

    rest = jnp.zeros_like(q)
    return Linearization(*jax.jacfwd(imbalance, (2, 1, 0))(q, rest, rest))


class System(eqx.Module):
    """A mechanical system: d/dt dL/dv - dL/dq + dP/dv = actuation(q, u, p).

    Args:
        lagrangian: L(q, v, p), written with `jax.numpy`.
        rayleigh: the dissipation function P(q, v, p).
        params: `p`, any pytree of numbers. It can be differentiated and batched.
        actuation: the generalised forces, as a function of (q, u, p); `u` by default.
        num_inputs: the length of `u`; by default the number of coordinates.
        coordinate_labels, input_labels: names and units, such as "r [m]".
        drawing: for animations, (q, p) -> the (x, y) points of a chain of rods.

    The methods take any leading axes on their arrays.
    """

    lagrangian: Callable = eqx.field(static=True)
    rayleigh: Callable | None = eqx.field(static=True)
    params: PyTree
    actuation: Callable | None = eqx.field(static=True)
    num_inputs: int | None = eqx.field(static=True)
    coordinate_labels: tuple[str, ...] | None = eqx.field(static=True)
    input_labels: tuple[str, ...] | None = eqx.field(static=True)
    drawing: Callable | None = eqx.field(static=True)
    _captured: str = eqx.field(static=True, repr=False)

    def __init__(
        self,
        lagrangian: Callable,
        rayleigh: Callable | None = None,
        *,
        params: PyTree = None,
        actuation: Callable | None = None,
        num_inputs: int | None = None,
        coordinate_labels: Sequence[str] | None = None,
        input_labels: Sequence[str] | None = None,
        drawing: Callable | None = None,
    ):
        for name, function, arguments in (
            ("lagrangian", lagrangian, "q, v, p"),
            ("rayleigh", rayleigh, "q, v, p"),
            ("actuation", actuation, "q, u, p"),
            ("drawing", drawing, "q, p"),
        ):
            if not callable(function) and (
                function is not None or name == "lagrangian"
            ):
                raise TypeError(
                    f"`{name}` must be a function of ({arguments}), but got "
                    f"{type(function).__name__}."
                )
        self.lagrangian, self.rayleigh = lagrangian, rayleigh
        self.actuation, self.drawing = actuation, drawing
        self._captured = captured(lagrangian, rayleigh, actuation, drawing)
        self.params = as_params(params)
        if num_inputs is not None:
            num_inputs = as_count("num_inputs", num_inputs)
        self.num_inputs = num_inputs
        self.coordinate_labels = _as_labels("coordinate_labels", coordinate_labels)
        self.input_labels = _as_labels("input_labels", input_labels)

    def _arrays(self, **named: Any) -> list[Array]:
        arrays = {name: as_floats(name, x) for name, x in named.items()}
        count = arrays["q"].shape[-1] if arrays["q"].ndim else 1
        for name, x in arrays.items():
            expected = (self.num_inputs or count) if name == "u" else count
            if x.ndim == 0:
                arrays[name] = jnp.full(expected, x)
            elif x.shape[-1] != expected:
                raise ValueError(
                    f"`{name}` must have {expected} entries on its last axis, but has "
                    f"shape {x.shape}."
                )
        return list(arrays.values())

    def inverse_dynamics(self, q: Any, v: Any, a: Any) -> Float[Array, "*batch n"]:
        """The generalised forces that give the acceleration `a`."""
        return _at_each(equations.inverse_dynamics, self, *self._arrays(q=q, v=v, a=a))

    def acceleration(self, q: Any, v: Any, u: Any) -> Float[Array, "*batch n"]:
        """The acceleration under the input `u`."""
        arrays = self._arrays(q=q, v=v, u=u)
        result, singular = _at_each(_checked_acceleration, self, *arrays)
        if not has_tracer((result, singular)) and np.any(singular):
            where = np.broadcast_to(arrays[0], result.shape)[np.asarray(singular)][0]
            raise ValueError(singular_message("q", where))
        return result

    def energy(self, q: Any, v: Any) -> Float[Array, "*batch"]:
        """The energy v . dL/dv - L."""
        return _at_each(equations.energy, self, *self._arrays(q=q, v=v))

    def mass_matrix(self, q: Any) -> Float[Array, "*batch n n"]:
        """The second derivative of L in v, at rest."""
        return _at_each(equations.mass_matrix, self, *self._arrays(q=q, v=0.0))

    def linearize(self, q: Any) -> Linearization:
        """Small motions about rest at `q`, under the constant input that holds it."""
        result = linearize(self, as_vector("q", q))
        if not has_tracer(result) and equations.is_singular(result.M):
            raise ValueError(singular_message("q", q))
        return result


def singular_message(name: str, q: Any) -> str:
    return (
        f"The mass matrix is singular, or not positive definite, at `{name}` = "
        f"{numbers(q)}, so the acceleration is undefined there. Choose another point, "
        "and check that the Lagrangian has kinetic energy for every coordinate."
    )
