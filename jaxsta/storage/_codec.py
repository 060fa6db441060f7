"""Objects as a JSON tree that points into a list of arrays. docs/file-format.md has it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import shapes
from .._arguments import float_type, on_device, require_float64
from ..compiler._function import Function
from ..design._input_table import InputTable
from ..design.feedback._lqr import LQR, Samples
from ..design.feedback._smooth_shot import SmoothShot
from ..design.feedback._tune import TuneResult
from ..design.optimal._certificate import Certificate
from ..design.optimal._protocols import Optimal, TimeOptimal
from ..design.optimal.transcription import Plan
from ..mechanics._limits import Limits
from ..mechanics._params import register_dataclasses
from ..mechanics._stops import stop_responses
from ..mechanics._system import Linearization, System
from ..mechanics._transfer import Transfer, with_path_traced
from ..protocols._allocation import Spare
from ..protocols._base import AbstractProtocol
from ..protocols._inverse import BangOffBang, Shortcut, as_function
from ..protocols._pid import PID
from ..protocols._shapes import Polynomial, TabulatedShape
from ..protocols._single_shot import SingleShot
from ..protocols._table import Path, Spline
from ..protocols._underactuated import PolynomialInput, UnderactuatedShortcut
from ..simulation._sensitivity import Sensitivity
from ..simulation.ensembles import (
    ColoredNoise,
    Ensemble,
    Gaussian,
    MeasuredNoise,
    Uniform,
    WhiteNoise,
)
from ..simulation.results import Statistics, SweepResult, SweepSummary, Trajectory
from . import _limits, _systems
from ._shapes import tabulate

# These classes' names and fields are the file format: a new field needs a default, which
# older files get, and any change raises the format's version.
CLASSES = (
    *(Transfer, Limits, Linearization, Ensemble, Gaussian, Uniform),
    *(WhiteNoise, ColoredNoise, MeasuredNoise),
    *(
        Shortcut,
        UnderactuatedShortcut,
        BangOffBang,
        TimeOptimal,
        Optimal,
        InputTable,
        LQR,
        PID,
        SingleShot,
        SmoothShot,
    ),
    *(Polynomial, TabulatedShape, Path, Spline, Plan, Certificate),
    *(PolynomialInput, Spare, Samples),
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


def _shape_name(shape: Any) -> str | None:
    original = shape.original if isinstance(shape, Function) else None
    return next(
        (name for name, function in _SHAPES.items() if function is original), None
    )


def _classes_in(tree: Any) -> list[type]:
    """The dataclasses and named tuples in a system's `params`, which results hold too."""
    found = []
    jax.tree.leaves(tree, is_leaf=lambda x: bool(found.append(type(x))))
    return [cls for cls in found if _field_names(cls)]


def _defaults(cls: type) -> dict[str, Any]:
    """For the fields that jaxsta's own classes have gained since the first version."""
    fields = (
        dataclasses.fields(cls)
        if cls in CLASSES and dataclasses.is_dataclass(cls)
        else ()
    )
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}


def _unless_optional(cls: type, field: str, convert: Callable, value: Any) -> Any:
    """A `Sensitivity` saves and loads with none of the user's code, if without its protocol."""
    try:
        return convert(value)
    except (TypeError, ValueError):
        if (cls, field) != (Sensitivity, "protocol"):
            raise
        return None


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._duration = np.ones(())

    def _array(self, x: Any, kind: str) -> dict:
        self.arrays.append(np.asarray(x))
        return {"type": kind, "index": len(self.arrays) - 1}

    def encode(self, x: Any) -> Any:
        if isinstance(x, np.ndarray | np.generic):
            return self._array(x, "numpy" if isinstance(x, np.ndarray) else "scalar")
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
        if isinstance(x, Function):
            return {"type": "shape", "name": _shape_name(x)}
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
            self._duration = np.asarray(np.nan_to_num(x.duration, nan=1.0))
        values = {name: getattr(x, name) for name in names}
        if (
            isinstance(x, Shortcut)
            and type(x.shape) not in CLASSES
            and not _shape_name(x._shape)
        ):
            values["_shape"] = tabulate(x._shape, x.duration.shape)
        node: dict = {"type": "object", "class": _class_name(type(x))}
        node["fields"] = {
            name: _unless_optional(type(x), name, self.encode, value)
            for name, value in values.items()
        }
        if isinstance(x, Limits) and x._path is not None:
            node["fields"]["_path"] = {"type": "path"}
        return node | self._dynamics(x) if isinstance(x, Transfer) else node

    def _dynamics(self, transfer: Transfer) -> dict:
        """What `load` checks a system and a `path` by. A batch also keeps its parameters."""
        batch, probes, stops = transfer.start.shape[:-1], [], []
        for index in _systems.probed_elements(batch):
            one = _systems.element(transfer, index)
            duration = (
                self._duration[index]
                if self._duration.shape == batch
                else self._duration.flat[0]
            )
            states = _systems.probe_states(one, float(duration))
            responses = [_systems.responses(one.system, *states)]
            if one.limits._path is not None:
                responses.append(_limits.path_responses(one, *states[:2]))
            probes.append([*states, *map(np.asarray, responses)])
            if one.system._has("gaps"):
                stops.append(np.asarray(stop_responses(one.system, states[0])))
        node = {"stops": self.encode(stops)} if stops else {}
        if not batch:
            return node | {"probe": self.encode(probes[0])}
        closure = map(
            np.asarray,
            jax.tree.leaves((transfer.system._functions, transfer.limits._path)),
        )
        if any(np.any(x != x[(0,) * len(batch)]) for x in closure):
            raise ValueError(
                "`obj` is a batch over a value that its system's functions or its `path` "
                "close over, and a file cannot hold those. Put that value in the system's `params`."
            )
        params = jax.tree.leaves(_systems.own_numbers(transfer.system))
        return node | {"probes": self.encode(probes), "params": self.encode(params)}


class Decoder:
    def __init__(
        self,
        arrays: Any,
        system: System | None,
        limits: Limits | None,
        classes: Iterable[type],
    ):
        self.arrays, self.system, self.limits = arrays, system, limits
        own = [] if system is None else _classes_in(system.params)
        self.classes = {_class_name(cls): cls for cls in (*own, *classes, *CLASSES)}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float.fromhex(node["hex"])
            case "numpy":
                return self.arrays[node["index"]]
            case "scalar":
                return self.arrays[node["index"]][()]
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
                return as_function(_SHAPES[node["name"]])
            case "path":
                return _limits.path_of(self.limits)
            case "system":
                return self._system(node)
            case "object":
                return self._object(node)
        raise DamagedError(f"unknown type {node['type']!r}")

    @staticmethod
    def _on_device(array: np.ndarray) -> jax.Array:
        if array.dtype == np.float64:
            require_float64("This file")
        return on_device(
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
        if {*node["fields"], *_defaults(cls)} != set(_field_names(cls)):
            raise ValueError(
                f"The file's {cls.__name__} has the fields {sorted(node['fields'])}, but "
                f"the class has {sorted(_field_names(cls))}. It has changed since, or the "
                "file is damaged."
            )
        fields = _defaults(cls) | {
            key: _unless_optional(cls, key, self.decode, x)
            for key, x in node["fields"].items()
        }
        if not issubclass(cls, eqx.Module):
            result = cls(**fields)
            register_dataclasses(result)
            return result
        # Not through `__init__`, which may design the object anew.
        result = object.__new__(cls)
        for key, value in fields.items():
            object.__setattr__(result, key, value)
        if isinstance(result, Transfer):
            self._check_functions(result, node)
        return result

    def _check_functions(self, transfer: Transfer, node: dict) -> None:
        batch, system = transfer.start.shape[:-1], transfer.system
        if batch:
            system = _systems.for_batch(system, self.decode(node["params"]), batch)
            object.__setattr__(transfer, "system", system)
        if self.limits is not None:
            _limits.check_bounds(self.limits, transfer.limits, batch)
        probes = self.decode(node["probes"]) if batch else [self.decode(node["probe"])]
        stops = self.decode(node.get("stops")) or [None] * len(probes)
        for index, probe, gaps in zip(_systems.probed_elements(batch), probes, stops):
            states, one = (
                [*map(self._on_device, probe[:4])],
                _systems.element(system, index),
            )
            _systems.check_dynamics(one, states, probe[4])
            _systems.check_gaps(one, states[0], gaps)
            if transfer.limits._path is not None:
                limits = with_path_traced(
                    transfer.limits, one, transfer.num_coordinates
                )
                object.__setattr__(transfer, "limits", limits)
                move = _systems.element(transfer, index)
                _limits.check_path(move, states[0], states[1], probe[5])
