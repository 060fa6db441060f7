"""Objects as a JSON tree that points into a list of arrays. docs/file-format.md has it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import shapes
from .._arguments import float_type, require_float64
from ..compiler._captured import PlainFunction
from ..design._input_table import InputTable
from ..design.feedback._smooth_shot import SmoothShot
from ..design.feedback._tune import TuneResult
from ..design.optimal._arcs import Plan
from ..design.optimal._certificate import Certificate
from ..design.optimal._time_optimal import TimeOptimal
from ..mechanics._limits import Limits
from ..mechanics._system import Linearization, System
from ..mechanics._transfer import Transfer
from ..protocols._base import AbstractProtocol
from ..protocols._inverse import BangOffBang, Shortcut
from ..protocols._pid import PID
from ..protocols._shapes import Polynomial, TabulatedShape, derivatives
from ..protocols._single_shot import SingleShot
from ..protocols._table import Path
from ..simulation._ensemble import Ensemble
from ..simulation._random import Gaussian, Uniform
from ..simulation._sensitivity import Sensitivity
from ..simulation._simulate import Trajectory
from ..simulation._statistics import Statistics, SweepSummary
from ..simulation._sweep import SweepResult
from . import _systems

# These classes' names and fields are the file format: to change one, raise the format's
# version and add a migration.
CLASSES = (
    *(Transfer, Limits, Linearization, Ensemble, Gaussian, Uniform),
    *(Shortcut, BangOffBang, TimeOptimal, InputTable, PID, SingleShot, SmoothShot),
    *(Polynomial, TabulatedShape, Path, Plan, Certificate),
    *(Trajectory, SweepResult, SweepSummary, Statistics, TuneResult, Sensitivity),
)
_SHAPES = {"quintic": shapes.quintic, "seventh": shapes.seventh}
_SYSTEM_DATA = ("params", "num_inputs", "coordinate_labels", "input_labels")


class DamagedError(Exception):
    """The tree is not one that `Encoder` writes."""


def _field_names(cls: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", ())


def _class_name(cls: type) -> str:
    return cls.__name__ if cls in CLASSES else f"user:{cls.__name__}"


def _tabulate(shape: Callable) -> TabulatedShape:
    share = lambda s: jnp.asarray(shape(s), s.dtype).squeeze()
    # In float32 a finer table would turn rounding into acceleration.
    points = jnp.linspace(0, 1, 1025 if float_type() == np.float64 else 17)
    return TabulatedShape(
        jnp.stack(jax.jit(jax.vmap(lambda s: derivatives(share, s, 2)))(points))
    )


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._duration = 1.0

    def _array(self, x: Any, kind: str) -> dict:
        self.arrays.append(np.asarray(x))
        return {"type": kind, "index": len(self.arrays) - 1}

    def encode(self, x: Any) -> Any:
        if isinstance(x, np.ndarray | np.generic):
            return self._array(x, "numpy")
        if x is None or isinstance(x, bool | int | str):
            return x
        if isinstance(x, float):
            return {"type": "float", "hex": x.hex()}
        if isinstance(x, jax.Array):
            if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
                return self._array(jax.random.key_data(x), "key") | {
                    "impl": str(jax.random.key_impl(x))
                }
            return self._array(x, "array")
        if type(x) in (list, tuple, dict):
            items = x.items() if isinstance(x, dict) else x
            return {
                "type": type(x).__name__,
                "items": [self.encode(item) for item in items],
            }
        if isinstance(x, PlainFunction):
            name = next((name for name, f in _SHAPES.items() if f is x.function), None)
            if name is None:
                return self.encode(_tabulate(x.function))
            return {"type": "shape", "name": name}
        if isinstance(x, System):
            name = _systems.built_in_name(x)
            data = {key: self.encode(getattr(x, key)) for key in _SYSTEM_DATA if name}
            return {"type": "system", "name": name, "fields": data}
        return self._object(x)

    def _object(self, x: Any) -> dict:
        names = _field_names(type(x))
        if not names:
            raise TypeError(
                f"`obj` contains {x!r:.60}, which a file without pickle cannot hold. A "
                "protocol's fields may be arrays, numbers, strings and containers of them."
            )
        if isinstance(x, AbstractProtocol):
            if np.ndim(x.duration):
                raise ValueError(
                    "`obj` is a batch from jax.vmap. Save one at a time: "
                    "jax.tree.map(lambda x: x[i], obj)."
                )
            self._duration = float(np.nan_to_num(x.duration, nan=1.0))
        values = {name: getattr(x, name) for name in names}
        if isinstance(x, Shortcut) and type(x.shape) not in CLASSES:
            values["_shape"] = PlainFunction(x.shape)
        node: dict = {"type": "object", "class": _class_name(type(x))}
        node["fields"] = {name: self.encode(value) for name, value in values.items()}
        if isinstance(x, Transfer):
            states = _systems.probe_states(x, self._duration)
            node["probe"] = self.encode(
                [*states, np.asarray(_systems.responses(x.system, *states))]
            )
        return node


class Decoder:
    def __init__(self, arrays: Any, system: System | None, classes: Iterable[type]):
        self.arrays, self.system = arrays, system
        self.classes = {_class_name(cls): cls for cls in (*classes, *CLASSES)}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float.fromhex(node["hex"])
            case "numpy":
                return self.arrays[node["index"]]
            case "array":
                return self._on_device(self.arrays[node["index"]])
            case "key":
                return jax.random.wrap_key_data(
                    self.arrays[node["index"]], impl=node["impl"]
                )
            case "list" | "tuple" | "dict":
                container = {"list": list, "tuple": tuple, "dict": dict}[node["type"]]
                return container(map(self.decode, node["items"]))
            case "shape":
                return PlainFunction(_SHAPES[node["name"]])
            case "system":
                return self._system(node)
            case "object":
                return self._object(node)
        raise DamagedError(f"unknown type {node['type']!r}")

    @staticmethod
    def _on_device(array: np.ndarray) -> jax.Array:
        if array.dtype == np.float64:
            require_float64("This file")
        return jax.device_put(
            array.astype(float_type()) if array.dtype.kind == "f" else array
        )

    def _system(self, node: dict) -> System:
        if self.system is not None:
            return self.system
        if node["name"] is None:
            raise ValueError(
                "This file was saved with your own system, whose functions it cannot "
                "hold. Pass that system: sta.load(path, system=...)."
            )
        functions: dict = _systems.functions_of(_systems.built_ins()[node["name"]])
        return System(
            **functions,
            **{key: self.decode(node["fields"][key]) for key in _SYSTEM_DATA},
        )

    def _object(self, node: dict) -> Any:
        name = node["class"]
        if name not in self.classes and name.startswith("user:"):
            raise ValueError(
                f"This file holds your own class {name[5:]}. Pass it: "
                f"sta.load(path, classes=[{name[5:]}])."
            )
        cls = self.classes[name]
        if set(node["fields"]) != set(_field_names(cls)):
            raise ValueError(
                f"The file's {cls.__name__} has the fields {sorted(node['fields'])}, but "
                f"the class has {sorted(_field_names(cls))}. It has changed since, or the "
                "file is damaged."
            )
        fields = {key: self.decode(node["fields"][key]) for key in _field_names(cls)}
        if not issubclass(cls, eqx.Module):
            return cls(**fields)
        # Not through `__init__`, which may design the object anew.
        result = object.__new__(cls)
        for key, value in fields.items():
            object.__setattr__(result, key, value)
        if isinstance(result, Transfer):
            *states, stored = self.decode(node["probe"])
            states = [self._on_device(x) for x in states]
            _systems.check_dynamics(
                result.system, states, stored, np.finfo(stored.dtype).eps
            )
        return result
