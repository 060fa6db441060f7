"""All that is known of the formats of earlier releases is here. It is brought up to
date on reading.
"""

from typing import Any

import numpy as np

from ._archive import DamagedError
from ._schema import digest_of

# Before version 3 each output was a field. A summary's count of trapped members was private.
_ERRORS = ("energy_error", "state_error", "scaled_error", "excitation")
_OUTPUTS = {x: x for x in (*_ERRORS, "trapped")} | {"_num_trapped": "trapped"}
_RESULTS = ("Trajectory", "SweepResult", "SweepSummary", "Ends")
# The blocks of versions 1 and 2 held these arrays, or the first few, by their place.
_ENDS = "final_position", "final_velocity", *_ERRORS[:2], "ok", *_ERRORS[2:], "trapped"
_STATISTICS = "count mean squared_deviations worst worst_member histogram bins".split()


def _numpy(index: Any) -> dict:
    return {"type": "numpy", "index": index}


def _object(name: str, fields: dict) -> dict:
    return {"type": "object", "class": name, "fields": fields}


def _to_version_3(name: str, fields: dict, arrays: dict) -> None:
    if name == "Ensemble":
        fields.setdefault("bath", False)
    if name == "Statistics" and fields.get("bins") is None:
        # Version 1 counted the zeros, and then every bin from the one after 2**17.
        index = fields["histogram"]["index"]
        later = 2**17 + np.arange(1, len(arrays[str(index)]))
        arrays[f"bins {index}"] = np.append(0, later)
        fields["bins"] = _numpy(f"bins {index}")
    if name in _RESULTS:
        outputs = [(new, fields.pop(old, None)) for old, new in _OUTPUTS.items()]
        items = [{"type": "tuple", "items": x} for x in outputs if x[1] is not None]
        fields["outputs"] = {"type": "dict", "items": items}


def migrated(node: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    """Bring a tree of this version up to date, in place. It may add to the `arrays`."""
    if version < 3 and isinstance(node, dict):
        for child in (*node.get("items", ()), *node.get("fields", {}).values()):
            migrated(child, arrays, version)
        if node["type"] == "object":
            _to_version_3(node["class"], node["fields"], arrays)
    return node


def header_of_old_block(arrays: dict[str, np.ndarray]) -> dict:
    """Make the header that a block of version 1 or 2 lacks. Only version 2 has a stamp."""
    stamp = arrays.pop("stamp", None)
    nodes, is_first = [_numpy(f"arr_{i}") for i in range(len(arrays))], stamp is None
    kinds, size = (_ERRORS[:2], 6) if is_first else (_ERRORS, 7)
    if arrays["arr_0"].ndim:
        tree, count = _object("Ends", dict(zip(_ENDS, nodes))), len(kinds) + 3
    else:
        fields = {"size": nodes[0], "num_failed": nodes[1]}
        count = 2 + size * len(kinds)
        for i, name in enumerate(kinds):
            own = nodes[2 + i * size :][:size]
            fields[name] = _object("Statistics", dict(zip(_STATISTICS, own)))
        tree = _object(
            "SweepSummary", fields | dict(zip(["_num_trapped"], nodes[count:]))
        )
    if len(nodes) not in (count, count + (not is_first)):
        raise DamagedError("The block has lost entries.")
    return {
        "version": 2 - is_first,
        "stamp": None if is_first else str(stamp),
        "object": tree,
    }


def implied_tolerance(version: int, dtype: np.dtype) -> float | None:
    """Give the absolute `tol` to which a checkpoint was solved by default, if there was one."""
    return None if version > 1 else 1e-6 if dtype == np.float64 else 1e-3


def digest_in(version: int, problem: Any) -> str:
    """Hash a sweep's data as that version of the checkpoint did."""
    return digest_of(problem, with_dataclasses=version > 1)
