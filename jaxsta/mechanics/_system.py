"""This module provides a mechanical system, given by its Lagrangian."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._arguments import (
    as_count,
    as_floats,
    as_vector,
    float_type,
    has_tracer,
    per_channel,
)
from .._module import replaceable
from .._report import AbstractReport, Rows, numbers
from ..compiler._cache import compiled, inspected, quick_jit
from ..compiler._function import Function
from ..compiler._program import Program
from ..formats import stored_as
from . import _equations as equations
from ._equations import Input, Matrix, Vector
from ._holding import choice_matters, holding_input, typed_input_holds
from ._params import as_params, named_parameters, register_dataclasses, with_parameter
from ._stops import as_restitution, gaps


@stored_as("Linearization")
class Linearization(AbstractReport):
    r"""These are small motions about rest, $M \ddot x + D \dot x + K x = 0$, and their `poles`."""

    M: Matrix
    D: Matrix
    K: Matrix

    @property
    def poles(self) -> Complex[Array, " states"]:
        """These are the eigenvalues of the first-order system, the least stable first."""
        zero = jnp.zeros_like(self.M)
        identity = jnp.broadcast_to(jnp.eye(zero.shape[-1]), zero.shape)
        stiffness, damping = (
            -equations.solve_mass(self.M, x) for x in (self.K, self.D)
        )
        matrix = jnp.block([[zero, identity], [stiffness, damping]])
        return jnp.sort(jnp.linalg.eigvals(matrix))[..., ::-1]

    def _rows(self) -> Rows | None:
        if self.M.ndim > 2:
            return None
        rows = [(name, " ".join(map(numbers, getattr(self, name)))) for name in "MDK"]
        return [*rows, ("poles", numbers(self.poles))]


def _as_labels(name: str, labels: Sequence[str] | None) -> tuple[str, ...] | None:
    if labels is None:
        return None
    result = (labels,) if isinstance(labels, str) else tuple(labels)
    if not all(isinstance(label, str) for label in result):
        raise TypeError(f"`{name}` must be strings such as 'x [m]', but got {labels}.")
    return result


@compiled("equation")
def _at_each(system: "System", *arrays: Array, equation: Callable) -> Array:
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


def linearize(system: "System", q: Vector, u: Input) -> Linearization:
    def imbalance(q: Vector, v: Vector, a: Vector) -> Vector:
        needed = equations.inverse_dynamics(system, q, v, a)
        return needed - equations.applied_force(system, q, u)

    rest = jnp.zeros_like(q)
    return Linearization(*jax.jacfwd(imbalance, (2, 1, 0))(q, rest, rest))


@quick_jit
def _about_rest(
    system: "System", q: Vector, u: Input | None
) -> tuple[Linearization, Array]:
    """Linearise, and tell whether the input is sound: it holds, or its choice does not matter."""
    equations.check_coordinate_count(system, len(q), "q")
    rest = jnp.zeros_like(q)
    if u is None:
        unlimited = jnp.full(system.num_inputs or len(q), jnp.inf)
        u = holding_input(system, q, rest, -unlimited, unlimited)[0]
        is_sound = ~choice_matters(system, q, u)
    else:
        is_sound = typed_input_holds(*jax.lax.stop_gradient((system, q, rest, u)))
    found = linearize(system, q, u)
    stiffness = found.K * jnp.where(is_sound, 1.0, jnp.nan)
    return Linearization(found.M, found.D, stiffness), is_sound


def _reads(equation: Callable, name: str, system: "System", *state: Vector) -> bool:
    """Tell whether, by its formula, an equation depends on the parameter of this name."""

    def varied(value: Array, system: System, *state: Vector) -> Array:
        params = with_parameter(system.params, name, value)
        return equation(system._with_params(params), *state)

    return Program(varied, named_parameters(system.params)[name], system, *state).reads(
        0
    )


@inspected
def is_in_momentum(system: "System", q: Vector, *, name: str) -> bool:
    equation = (
        equations.mass_matrix if equations.tree_of(system) else equations.momentum
    )
    return _reads(equation, name, system, q, q)


@inspected
def moves_a_stop(system: "System", q: Vector, *, name: str) -> bool:
    return system._has("gaps") and _reads(gaps, name, system, q)


def _original(role: str) -> Any:
    return property(lambda x: x._functions[role].original if x._has(role) else None)


@replaceable
@stored_as("System")
class System(equations.AbstractDynamics):
    r"""This is a mechanical system, which obeys

    $$\frac{d}{dt} \frac{∂L}{∂v} - \frac{∂L}{∂q} + \frac{∂P}{∂v} = Q(q, u, p)$$

    Args:
        lagrangian: $L(q, v, p)$, written with `jax.numpy`.
        rayleigh: the dissipation function $P(q, v, p)$.
        params: `p`, any pytree or dataclass of numbers. It can be differentiated and batched.
        actuation: the generalised forces $Q(q, u, p)$; `u` by default.
        num_inputs: the length of `u`; by default the number of coordinates.
        coordinate_labels, input_labels: names and units, such as "r [m]".
        drawing: for animations, (q, p) -> the (x, y) points of a chain of rods.
        trapped: (q, v, u, p) -> whether that state is bound under the input `u`. Results
            then have `trapped`, for the final state under the target's holding input.
        gaps: hard stops, as (q, p) -> a scalar or an array that must stay at or above 0.
            Runs bounce off them with no friction, and designers keep clear of them.
        restitution: the fraction of a gap's rate that an impact reverses, from 0 to 1: a
            number, one for each gap, or a function of `p`.

    The functions are traced at the system's first use, and keep the values that they
    read then. The methods take any leading axes on their arrays.
    """

    params: PyTree
    _functions: dict[str, Function]
    num_inputs: int | None = eqx.field(static=True)
    coordinate_labels: tuple[str, ...] | None = eqx.field(static=True)
    input_labels: tuple[str, ...] | None = eqx.field(static=True)
    _restitution: Array | None

    lagrangian = _original("lagrangian")
    rayleigh = _original("rayleigh")
    actuation = _original("actuation")
    drawing = _original("drawing")
    trapped = _original("trapped")
    gaps = _original("gaps")

    @property
    def restitution(self) -> Callable | Array | float:
        if self._has("restitution"):
            return self._functions["restitution"].original
        return 1.0 if self._restitution is None else self._restitution

    @property
    def _stop_data(self) -> tuple | None:
        return (self._restitution,) if self._has("gaps") else None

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
        trapped: Callable | None = None,
        gaps: Callable | None = None,
        restitution: Any = 1.0,
    ):
        functions = {}
        for name, function, arguments in (
            ("lagrangian", lagrangian, "q, v, p"),
            ("rayleigh", rayleigh, "q, v, p"),
            ("actuation", actuation, "q, u, p"),
            ("drawing", drawing, "q, p"),
            ("trapped", trapped, "q, v, u, p"),
            ("gaps", gaps, "q, p"),
        ):
            if not callable(function) and (
                function is not None or name == "lagrangian"
            ):
                raise TypeError(
                    f"`{name}` must be a function of ({arguments}), but got "
                    f"{type(function).__name__}."
                )
            if function is not None:
                functions[name] = Function.of(function)
        self._restitution = None
        if gaps is None:
            # Not by an array, which would start JAX before the user has set it up.
            if not (isinstance(restitution, int | float) and restitution == 1):
                raise ValueError(
                    "`restitution` needs `gaps`, the stops to bounce off. Give those too, "
                    "or leave it out."
                )
        elif callable(restitution):
            functions["restitution"] = Function.of(restitution)
        else:
            self._restitution = as_restitution(restitution)
        self._functions = functions
        self.params = as_params(params)
        if num_inputs is not None:
            num_inputs = as_count("num_inputs", num_inputs)
        self.num_inputs = num_inputs
        self.coordinate_labels = _as_labels("coordinate_labels", coordinate_labels)
        self.input_labels = _as_labels("input_labels", input_labels)

    def __hash__(self) -> int:
        return hash((self.params, self.num_inputs, *sorted(self._functions)))

    def __setstate__(self, state: dict) -> None:
        register_dataclasses(state["params"])  # A new process has not met them.
        vars(self).update(state)

    def _used_on(self, coordinates: int) -> "System":
        """Return the system to give to compiled code: its functions are traced by now."""
        q = np.zeros(coordinates, float_type())
        u = np.zeros(self.num_inputs or coordinates, float_type())
        arguments = {"actuation": (q, u), "drawing": (q,), "trapped": (q, q, u)}
        arguments |= {"gaps": (q,), "restitution": ()}
        functions = {
            role: function.used_on(*arguments.get(role, (q, q)), self.params)
            for role, function in self._functions.items()
        }
        if all(functions[role] is x for role, x in self._functions.items()):
            return self
        return eqx.tree_at(lambda x: x._functions, self, functions)

    def _with(self, **fields: Any) -> "System":
        result = object.__new__(type(self))
        vars(result).update(vars(self), **fields)
        return result

    def _with_params(self, params: PyTree) -> "System":
        return self._with(params=params)

    def _without_stops(self) -> "System":
        roles = self._functions.keys() - {"gaps", "restitution"}
        functions = {role: x for role, x in self._functions.items() if role in roles}
        return self._with(_functions=functions, _restitution=None)

    def _apply(self, equation: Callable, *arrays: Array) -> Any:
        return _at_each(self._used_on(arrays[0].shape[-1]), *arrays, equation=equation)

    def _arrays(self, **named: Any) -> list[Array]:
        arrays = {name: as_floats(name, x) for name, x in named.items()}
        count = arrays["q"].shape[-1] if arrays["q"].ndim else 1
        for name, x in arrays.items():
            expected = (self.num_inputs or count) if name == "u" else count
            if x.ndim == 0:
                arrays[name] = per_channel(name, x, expected, "entry")
            elif x.shape[-1] != expected:
                raise ValueError(
                    f"`{name}` must have {expected} entries on its last axis, but has "
                    f"shape {x.shape}."
                )
        return list(arrays.values())

    def inverse_dynamics(self, q: Any, v: Any, a: Any) -> Float[Array, "*batch n"]:
        """Work out the generalised forces that give the acceleration `a`."""
        return self._apply(equations.inverse_dynamics, *self._arrays(q=q, v=v, a=a))

    def acceleration(self, q: Any, v: Any, u: Any) -> Float[Array, "*batch n"]:
        """Return the acceleration under the input `u`."""
        arrays = self._arrays(q=q, v=v, u=u)
        result, singular = self._apply(_checked_acceleration, *arrays)
        if not has_tracer((result, singular)) and np.any(singular):
            where = np.broadcast_to(arrays[0], result.shape)[np.asarray(singular)][0]
            raise ValueError(singular_message("q", where))
        return result

    def energy(self, q: Any, v: Any) -> Float[Array, "*batch"]:
        """Return the energy $v ⋅ ∂L/∂v - L$."""
        return self._apply(equations.energy, *self._arrays(q=q, v=v))

    def mass_matrix(self, q: Any) -> Float[Array, "*batch n n"]:
        """Return $∂^2 L / ∂v^2$, at rest."""
        return self._apply(equations.mass_matrix, *self._arrays(q=q, v=0.0))

    def linearize(self, q: Any, u: Any = None) -> Linearization:
        """Linearise for small motions about rest at `q`, under the constant input that holds it.

        Give that input as `u` where several would do, as any depth of a trap does.
        """
        q = as_vector("q", q)
        count = self.num_inputs or len(q)
        u = None if u is None else per_channel("u", u, count, "input")
        result, is_sound = _about_rest(self._used_on(len(q)), q, u)
        if has_tracer(result):
            return result
        if equations.is_singular(result.M):
            raise ValueError(singular_message("q", q))
        if not is_sound:
            raise ValueError(
                f"Several inputs hold `q` = {numbers(q)}, and the stiffness depends on which. "
                "Give the one that you mean as `u`."
                if u is None
                else f"`u` = {numbers(u)} does not hold `q` = {numbers(q)}: the system "
                "accelerates under it. Correct one of the two."
            )
        return result


def singular_message(name: str, q: Any) -> str:
    return (
        f"The mass matrix is singular, or not positive definite, at `{name}` = "
        f"{numbers(q)}, so the acceleration is undefined there. Choose another point, "
        "and check that the Lagrangian has kinetic energy for every coordinate."
    )
