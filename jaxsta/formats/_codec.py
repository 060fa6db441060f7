"""The codec turns data into a JSON tree that points into a list of arrays, and back."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import float_type, on_device, require_float64
from ._schema import STORED_NAMES, record_of, stored_fields

_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}


def _class_name(cls: type) -> str:
    return STORED_NAMES.get(cls, f"user:{cls.__name__}")


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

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
                node = self._array(jax.random.key_data(x), "key")
                return node | {"impl": str(jax.random.key_impl(x))}
            return self._array(x, "array")
        if type(x) in _CONTAINERS.values():
            items = x.items() if isinstance(x, dict) else x
            return {"type": type(x).__name__, "items": list(map(self.encode, items))}
        if not (fields := stored_fields(x)):
            raise TypeError(
                f"`obj` contains {x!r:.60}, which a file without pickle cannot hold. A "
                "protocol's fields may be arrays, numbers, strings and containers of them."
            )
        fields = {name: self.field(x, name, value) for name, value in fields.items()}
        return {"type": "object", "class": _class_name(type(x)), "fields": fields}

    def field(self, owner: Any, name: str, value: Any) -> Any:
        return self.encode(value)


class Decoder:
    def __init__(self, arrays: dict[str, np.ndarray], classes: Iterable[type] = ()):
        self.arrays = arrays
        self.classes = {_class_name(cls): cls for cls in (*classes, *STORED_NAMES)}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        array = lambda: self.arrays[str(node["index"])]
        match node["type"]:
            case "float":
                return float.fromhex(node["hex"])
            case "numpy":
                return array()
            case "scalar":
                return array()[()]
            case "array":
                return self.on_device(array())
            case "key":
                return jax.random.wrap_key_data(on_device(array()), impl=node["impl"])
            case "object":
                return self.object(node)
        return _CONTAINERS[node["type"]](map(self.decode, node["items"]))

    @staticmethod
    def on_device(array: np.ndarray) -> jax.Array:
        if array.dtype == np.float64:
            require_float64("This file")
        return on_device(
            array.astype(float_type()) if array.dtype.kind == "f" else array
        )

    def field(self, owner: type, name: str, node: Any) -> Any:
        return self.decode(node)

    def object(self, node: dict) -> Any:
        name, stored = node["class"], node["fields"]
        if name not in self.classes and name.startswith("user:"):
            raise ValueError(
                f"This file holds your own class {name[5:]}. Pass it: "
                f"sta.load(path, classes=[{name[5:]}])."
            )
        attributes, added = record_of(cls := self.classes[name])
        if {*stored, *added} != set(attributes):
            raise ValueError(
                f"The file's {cls.__name__} has the fields {sorted(stored)}, but the class "
                f"has {sorted(attributes)}. It has changed since, or the file is damaged."
            )
        fields = {x: self.field(cls, k, stored.get(k)) for k, x in attributes.items()}
        if not issubclass(cls, eqx.Module):
            return cls(**fields)
        # Not through `__init__`, which may design the object anew.
        result = object.__new__(cls)
        vars(result).update(fields)
        return result
