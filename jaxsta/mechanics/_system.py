"""This module provides a mechanical system, given by its Lagrangian."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments import (
    as_count,
    as_floats,
    as_scalar,
    as_vector,
    check_type,
    float_type,
    has_tracer,
    known_value,
    per_channel,
)
from .._module import check_arguments, replaceable
from .._report import numbers
from ..compiler._cache import compiled
from ..compiler._function import Function, call_traced, named_keywords
from ..compiler._sides import Sides
from ..formats import stored_as
from . import _equations as equations
from ._equations import Vector
from ._linearization import Linearization, about_rest
from ._plant import Lag
from ._sticking import acceleration_with_friction
from ._stops import as_restitution
from .model._drive import DRIVE_TIMES, Drive
from .model._dynamics import AbstractDynamics
from .model._params import (
    as_params,
    register_dataclasses,
    updated,
)
from .model._schedule import scheduled


def _as_labels(name: str, labels: Sequence[str] | None) -> tuple[str, ...] | None:
    if labels is None:
        return None
    result = (labels,) if isinstance(labels, str) else tuple(labels)
    if not all(isinstance(label, str) for label in result):
        raise TypeError(f"`{name}` must be strings such as 'x [m]', but got {labels}.")
    return result


@compiled("equation")
def _at_each(system: "System", t: Array, *arrays: Array, equation: Callable) -> Array:
    """Apply an equation of one state over the leading axes that the times and arrays share."""
    equations.check_coordinate_count(system, arrays[0].shape[-1], "q")
    batch = jnp.broadcast_shapes(t.shape, *(x.shape[:-1] for x in arrays))
    function = lambda t, *state: equation(system._at(time=t), *state)
    for _ in batch:
        function = jax.vmap(function)
    arrays = tuple(jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in arrays)
    return function(jnp.broadcast_to(t, batch), *arrays)


def _checked_acceleration(system: "System", q: Vector, v: Vector, u: Array):
    singular = equations.is_singular(equations.mass_matrix(system, q, v))
    return acceleration_with_friction(system, q, v, u), singular


def _original(role: str) -> Any:
    return property(lambda x: x._functions[role].original if x._has(role) else None)


# The arguments of each function that a system may have, and the keywords that it may name.
_SIGNATURES = {
    "lagrangian": "q, v, p",
    "rayleigh": "q, v, p",
    "actuation": "q, u, p",
    "drawing": "q, p",
    "trapped": "q, v, u, p",
    "gaps": "q, p",
    "schedule": "t, p",
}
_KEYWORDS = {"v": "velocity", "rate": "rate"}


def _as_functions(given: dict[str, Any]) -> dict[str, Function]:
    functions = {}
    for name, function in given.items():
        if not callable(function) and (function is not None or name == "lagrangian"):
            raise TypeError(
                f"`{name}` must be a function of ({_SIGNATURES[name]}), but got "
                f"{type(function).__name__}."
            )
        if function is not None:
            named = name == "actuation" and named_keywords(
                name, function, (*_KEYWORDS,)
            )
            functions[name] = Function.of(function, named or ())
    return functions


@replaceable
@stored_as("System")
class System(AbstractDynamics):
    r"""This is a mechanical system, which obeys

    $$\frac{d}{dt} \frac{∂L}{∂v} - \frac{∂L}{∂q} + \frac{∂P}{∂v} = Q(q, u, p)$$

    Args:
        lagrangian: $L(q, v, p)$, written with `jax.numpy`.
        rayleigh: the dissipation function $P(q, v, p)$.
        params: `p`, any pytree or dataclass of numbers. It can be differentiated and batched.
        actuation: the generalised forces $Q(q, u, p)$; `u` by default. It also gets the
            keyword-only arguments that it names: the velocity `v`, and the `rate` of an input that
            lags.
        num_inputs: the length of `u`; by default the number of coordinates.
        coordinate_labels, input_labels: names and units, such as "r [m]".
        drawing: for animations, (q, p) -> the (x, y) points of a chain of rods.
        trapped: (q, v, u, p) -> whether that state is bound under the input `u`. Results
            then have `trapped`, for the final state under the target's holding input.
        gaps: hard stops, as (q, p) -> a scalar or an array that must stay at or above 0.
            Runs bounce off them with no friction, and designers keep clear of them.
        restitution: the fraction of a gap's rate that an impact reverses, from 0 to 1: a
            number, one for each gap, or a function of `p`.
        schedule: (t, p) -> a dict of the parameters that change with time, which is 0 at a move's
            start. Every other function sees those values.
        drive: a `Drive`, for inputs that lag or are delayed.

    A term of `rayleigh` such as `f * abs(v[0])` is dry friction, which sticks.

    The functions are traced at the system's first use, and keep the values that they
    read then. The methods take any leading axes on their arrays, and a `schedule`'s time `t`.
    """

    params: PyTree
    _functions: dict[str, Function]
    num_inputs: int | None = eqx.field(static=True)
    coordinate_labels: tuple[str, ...] | None = eqx.field(static=True)
    input_labels: tuple[str, ...] | None = eqx.field(static=True)
    _restitution: Array | None
    # If there is a drive, its lag and its delay: None where that is 0, or a function.
    _drive: dict[str, Array | None] | None
    _moment: dict[str, Any]

    lagrangian = _original("lagrangian")
    rayleigh = _original("rayleigh")
    actuation = _original("actuation")
    drawing = _original("drawing")
    trapped = _original("trapped")
    gaps = _original("gaps")
    schedule = _original("schedule")

    @property
    def drive(self) -> Drive | None:
        if self._drive is None:
            return None
        given = {x: y.original for x, y in self._functions.items() if x in DRIVE_TIMES}
        return Drive(**{k: x for k, x in self._drive.items() if x is not None}, **given)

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
        schedule: Callable | None = None,
        drive: Drive | None = None,
    ):
        given = lagrangian, rayleigh, actuation, drawing, trapped, gaps, schedule
        functions = _as_functions(dict(zip(_SIGNATURES, given)))
        self._drive, self._moment = None, {}
        if drive is not None:
            check_type("drive", drive, Drive, "Use sta.Drive(lag=..., delay=...).")
            times = {name: getattr(drive, name) for name in DRIVE_TIMES}
            functions |= {k: Function.of(x) for k, x in times.items() if callable(x)}
            is_set = lambda x: has_tracer(x) or np.any(known_value(x))
            self._drive = {
                k: x if not callable(x) and is_set(x) else None
                for k, x in times.items()
            }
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
        if self._names("actuation", "rate") and not self._has("lag"):
            raise ValueError(
                "`actuation` names `rate`, but an input that acts at once may jump, and has none. "
                "Give the system drive=sta.Drive(lag=...)."
            )

    def replace(self, **arguments: Any) -> "System":
        """Return a copy with these arguments of the constructor changed.

        A dict of `params` changes only the entries that it names. It may add others along with a
        function or a `drive` that reads them.
        """
        check_arguments(type(self), arguments)
        if isinstance(changes := arguments.get("params"), dict):
            may_add = any(callable(x) or type(x) is Drive for x in arguments.values())
            arguments["params"] = updated(self.params, changes, "params", may_add)
        if arguments.get("gaps", True) is None:
            arguments.setdefault("restitution", 1.0)
        new = dataclasses.replace(self, **arguments)
        # The functions that stay keep the values that they were traced with.
        same = lambda role, x: (
            role in new._functions and new._functions[role].original is x.original
        )
        kept = {
            role: x
            for role, x in self._functions.items()
            if same(role, x) and not x.closure
        }
        return new._with(_functions=new._functions | kept)

    def _has(self, role: str) -> bool:
        return role in self._functions or (self._drive or {}).get(role) is not None

    def _parts(self) -> tuple[Callable, ...]:
        return (Lag,) if self._has("lag") else ()

    def _at(self, **moment: Any) -> "System":
        is_read = dict.fromkeys(("time", "segment", "arrival"), self._has("schedule"))
        is_read |= {y: self._names("actuation", x) for x, y in _KEYWORDS.items()}
        own = {
            k: x for k, x in moment.items() if x is not None and is_read.get(k, True)
        }
        return self._with(_moment=self._moment | own) if own else self

    def _values(self) -> PyTree:
        return scheduled(self) if self._has("schedule") else self.params

    def _call(self, role: str, *args: Array, sides: Sides | None = None) -> Array:
        if role not in self._functions:
            return (self._drive or {})[role]  # pyright: ignore[reportReturnType]
        function = self._functions[role]
        named = [
            self._moment.get(_KEYWORDS[x], jnp.zeros_like(args[x == "rate"]))
            for x in function.keywords
        ]
        function = functools.partial(function, sides=sides)
        return call_traced(role, function, *args, self._values(), *named)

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
        arguments |= {"gaps": (q,), "restitution": (), "lag": (), "delay": ()}
        arguments["schedule"], named = (np.zeros((), q.dtype),), {"v": q, "rate": u}
        functions = {
            role: function.used_on(
                *arguments.get(role, (q, q)),
                self.params,
                *map(named.get, function.keywords),
            )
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

    def _without(self, *roles: str) -> "System":
        functions = {k: x for k, x in self._functions.items() if k not in roles}
        drive = self._drive and {
            k: None if k in roles else x for k, x in self._drive.items()
        }
        restitution = None if "restitution" in roles else self._restitution
        return self._with(_functions=functions, _drive=drive, _restitution=restitution)

    def _apply(self, equation: Callable, t: Any, *arrays: Array) -> Any:
        system = self._used_on(arrays[0].shape[-1])
        return _at_each(system, as_floats("t", t), *arrays, equation=equation)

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

    def inverse_dynamics(
        self, q: Any, v: Any, a: Any, t: Any = 0.0
    ) -> Float[Array, "*batch n"]:
        """Work out the generalised forces that give the acceleration `a`."""
        return self._apply(equations.inverse_dynamics, t, *self._arrays(q=q, v=v, a=a))

    def acceleration(
        self, q: Any, v: Any, u: Any, t: Any = 0.0
    ) -> Float[Array, "*batch n"]:
        """Return the acceleration under the delivered input `u`. Dry friction may hold it at 0."""
        arrays = self._arrays(q=q, v=v, u=u)
        result, singular = self._apply(_checked_acceleration, t, *arrays)
        if not has_tracer((result, singular)) and np.any(singular):
            where = np.broadcast_to(arrays[0], result.shape)[np.asarray(singular)][0]
            raise ValueError(singular_message("q", where))
        return result

    def energy(self, q: Any, v: Any, t: Any = 0.0) -> Float[Array, "*batch"]:
        """Return the energy $v ⋅ ∂L/∂v - L$."""
        return self._apply(equations.energy, t, *self._arrays(q=q, v=v))

    def mass_matrix(self, q: Any, t: Any = 0.0) -> Float[Array, "*batch n n"]:
        """Return $∂^2 L / ∂v^2$, at rest."""
        return self._apply(equations.mass_matrix, t, *self._arrays(q=q, v=0.0))

    def linearize(self, q: Any, u: Any = None, t: Any = 0.0) -> Linearization:
        """Linearise for small motions about rest at `q`, under the constant input that holds it.

        Give that input as `u` where several would do, as any depth of a trap does.
        """
        q = as_vector("q", q)
        count = self.num_inputs or len(q)
        u = None if u is None else per_channel("u", u, count, "input")
        result, is_sound = about_rest(
            self._used_on(len(q))._at(time=as_scalar("t", t)), q, u
        )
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
