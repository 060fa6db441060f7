"""This module tells which of a URDF file's joints have motors, and gives their limits."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..mechanics._limits import Limits
from ._urdf_elements import Element
from ._urdf_file import Description

# Limits of these names hold in both directions. The least counts, so that none is broken.
_MAGNITUDES = {
    "max_input": ("effort",),
    "max_velocity": ("velocity",),
    "max_acceleration": ("acceleration", "deceleration", "drake:acceleration"),
    "max_jerk": ("jerk",),
}


def magnitudes(joints: list[Element], tag: str, attribute: str) -> np.ndarray:
    """Return an attribute of each joint, which must not be negative; 0 where it is missing."""
    values = np.array([x.get(tag, attribute, 0.0) for x in joints])
    for i in np.flatnonzero(values < 0):
        raise ValueError(
            f"`{attribute}` in the <{tag}> of joint {joints[i].name!r} must not be "
            f"negative, but is {values[i]:g}. Correct it, or leave it out."
        )
    return values


def driven_joints(file: Description, joints: list[Element], passive: Any) -> np.ndarray:
    """Tell which joints have a motor, or refuse to guess."""
    names = [x.name for x in joints]
    if passive is None:
        _check_all_have_motors(file, joints)
        return np.ones(len(joints), bool)
    is_list = isinstance(passive, Iterable) and not isinstance(passive, str)
    passive = list(passive) if is_list else [passive]
    for name in (x for x in passive if x not in names):
        raise ValueError(
            f"`passive` names {name!r:.60}, which is no joint that moves. They are: "
            f"{', '.join(map(repr, names))}."
        )
    if not (driven := np.array([x not in passive for x in names])).any():
        raise ValueError("`passive` names every joint. Leave one with a motor.")
    return driven


def _check_all_have_motors(file: Description, joints: list[Element]) -> None:
    effort = lambda x: x.get("limit", "effort")
    unlisted = lambda x: bool(file.motors) and x.name not in file.motors
    doubts = {
        "an `effort` of 0": [x.name for x in joints if effort(x) == 0],
        "no `effort`, and no <transmission> as others have": [
            x.name for x in joints if effort(x) is None and unlisted(x)
        ],
    }
    if any(doubts.values()):
        causes = (f"{', '.join(map(repr, x))}: {why}" for why, x in doubts.items() if x)
        raise ValueError(
            f"The file leaves it unclear which joints have motors ({'; '.join(causes)}). Give "
            "`passive` a list of those that have none; passive=[] says that all have one."
        )


def _range_of(joint: Element, version: tuple[int, int]) -> tuple[float, float]:
    """Return the lower and upper position limit, the soft ones of a safety controller included."""
    name, ends = joint.name, (-np.inf, np.inf)
    if joint.type == "continuous":
        return ends
    hard = [joint.get("limit", x) for x in ("lower", "upper")]
    if None in hard and version >= (1, 2):
        raise ValueError(
            f"Joint {name!r} needs both `lower` and `upper` in URDF 1.2. Add them to its <limit>."
        )
    soft = [
        joint.get("safety_controller", f"soft_{x}_limit") for x in ("lower", "upper")
    ]
    soft = [y if x is None else x for x, y in zip(soft, ends)] if any(soft) else ends
    # Exporters write 0 for what they were not told. Beside a real speed and effort it may be meant.
    is_meant = hard == [0, 0] and all(
        joint.get("limit", x) for x in ("effort", "velocity")
    )
    hard = [x or 0.0 for x in hard] if any(hard) or is_meant else ends
    low, high = max(hard[0], soft[0]), min(hard[1], soft[1])
    if low >= high:
        raise ValueError(
            f"Joint {name!r} has no room to move: its `lower` limit, {low:g}, must be below its "
            f"`upper`, {high:g}, soft limits included. Correct them, or use "
            f"locked={{{name!r}: {low:g}}}."
        )
    return low, high


def _not_given(joints: list[Element], attribute: str, is_required: bool) -> list[str]:
    """List the joints that give a limit as 0, or lack one that their file's version requires."""
    needs_it = lambda x: is_required and ("limit" in x.tags or x.type != "continuous")
    absent = lambda x: 0 if needs_it(x) else np.inf
    return [x.name for x in joints if x.get("limit", attribute, absent(x)) == 0]


def limits_of(
    joints: list[Element], driven: np.ndarray, version: tuple[int, int]
) -> tuple[Limits, str]:
    """Return the limits, and words for those that the file should give and does not."""
    low, high = np.array([_range_of(x, version) for x in joints]).T
    found: dict = {"min_position": low, "max_position": high}
    endless = np.isinf(low) & np.isinf(high)
    missing = {}
    for name, attributes in _MAGNITUDES.items():
        own = list(itertools.compress(joints, driven | (name != "max_input")))
        each = np.array([magnitudes(own, "limit", x) for x in attributes])
        found[name] = np.where(each == 0, np.inf, each).min(axis=0)
        for x in attributes:
            is_required = x in ("effort", "velocity") and version < (1, 2)
            missing[x] = _not_given(own, x, is_required)
    unset = lambda x: x.type != "continuous" and not x.get("limit", "upper")
    missing["position"] = [
        x.name for x in itertools.compress(joints, endless) if unset(x)
    ]
    is_limited = {name: np.isfinite(x).any() for name, x in found.items()}
    is_limited |= dict.fromkeys(("min_position", "max_position"), not endless.all())
    limits = Limits(**{name: x for name, x in found.items() if is_limited[name]})
    return limits, "; ".join(f"{k} of {', '.join(x)}" for k, x in missing.items() if x)
