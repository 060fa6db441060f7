"""This module checks a URDF link or joint. What bears on the motion is read or refused."""

import difflib
import math
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

XACRO = "is an unexpanded xacro file. Expand it first: xacro robot.xacro > robot.urdf"

_POSE = {"xyz": 3, "rpy": 3, "quat_xyzw": 4}
_MOMENTS = "ixx", "iyy", "izz"
_LIMITS = (
    "effort velocity lower upper acceleration deceleration jerk drake:acceleration"
)
# What is read of a link and of a joint: each tag's attributes, and how many numbers those have.
_READ = {
    "link": {
        "inertial": {},
        "inertial/origin": _POSE,
        "inertial/mass": {"value": 1},
        "inertial/inertia": dict.fromkeys((*_MOMENTS, "ixy", "ixz", "iyz"), 1),
    },
    "joint": {
        "parent": {},
        "child": {},
        "origin": _POSE,
        "axis": {"xyz": 3},
        "limit": dict.fromkeys(_LIMITS.split(), 1),
        "safety_controller": {"soft_lower_limit": 1, "soft_upper_limit": 1},
        "dynamics": {"damping": 1, "friction": 1},
        "mimic": {"multiplier": 1, "offset": 1},
    },
}
_REQUIRED = {
    "parent": ("link",),
    "child": ("link",),
    "mimic": ("joint",),
    "inertial/mass": ("value",),
    "inertial/inertia": _MOMENTS,
}
# Real files have these tags and attributes, for pictures, collisions and makers' controllers.
_INERT_TAGS = {"link": {"visual", "collision"}, "joint": {"calibration", "gazebo"}}
_INERT_ATTRIBUTES = {
    "limit": {"command_effort", "current", "gear_velocity"},
    "safety_controller": {"k_position", "k_velocity"},
    "dynamics": {"D", "K", "mu_coulomb", "mu_viscous", "coulomb_window"},
}
# The version of URDF that brought each later attribute. Under an earlier one urdfdom drops it.
_SINCE = {"quat_xyzw": (1, 1)}
_SINCE |= dict.fromkeys(("acceleration", "deceleration", "jerk"), (1, 2))
# Every name that is read anywhere, and where it belongs.
_HOMES = {
    key: f"an attribute of <{place.rpartition('/')[2]}>"
    for places in _READ.values()
    for place, counts in places.items()
    for key in counts
} | {
    place.rpartition("/")[2]: f"a tag in <{place.rpartition('/')[0] or kind}>"
    for kind, places in _READ.items()
    for place in places
}
_HOMES |= dict.fromkeys(_READ, "a tag in <robot>")
_HOMES["origin"] = "a tag in <joint> or <inertial>"


def name_of(name: str) -> str:
    """Write a tag or an attribute in Drake's namespace alike, whether that is declared or not."""
    return re.sub(r"^\{[^}]*drake[^}]*\}", "drake:", name)


def numbers_in(text: str, count: int, where: str, may_be_infinite: bool = False) -> Any:
    try:
        values = [float(x) for x in text.replace("_", "?").split()]
    except ValueError:
        values = []
    usable = lambda x: math.isfinite(x) or (may_be_infinite and not math.isnan(x))
    if len(values) == count and all(map(usable, values)):
        return values[0] if count == 1 else np.array(values)
    if re.search(r"\$[{(]", text):
        raise ValueError(f"{where} is {text!r}, so this {XACRO}")
    expected = (
        "a finite number"
        if count == 1
        else f"{count} finite numbers, with spaces between"
    )
    raise ValueError(f"{where} must be {expected}, such as 0.25, but is {text!r:.60}.")


def _pose(
    xyz: Any = (0, 0, 0), rpy: Any = (0, 0, 0), quat_xyzw: Any = None
) -> Float[np.ndarray, "4 4"]:
    (cr, cp, cy), (sr, sp, sy), pose = np.cos(rpy), np.sin(rpy), np.eye(4)
    pose[:3, 3] = xyz
    pose[:3, :3] = [
        [cp * cy, sp * (sr * cy) - cr * sy, sp * (cr * cy) + sr * sy],
        [cp * sy, sp * (sr * sy) + cr * cy, sp * (cr * sy) - sr * cy],
        [-sp, cp * sr, cp * cr],
    ]
    if quat_xyzw is not None:
        *vector, w = quat_xyzw / math.hypot(*quat_xyzw)
        turn = np.cross(np.eye(3), vector)
        pose[:3, :3] += 2 * (w * turn + turn @ turn)
    return pose + 0.0  # No -0, which a checkpoint's digest would tell from 0.


class Element(NamedTuple):
    """A link or a joint has the checked attributes of each of its `tags` that is read."""

    name: str
    type: str
    tags: dict[str, dict[str, Any]]

    def get(self, tag: str, attribute: str, default: Any = None) -> Any:
        return self.tags.get(tag, {}).get(attribute, default)

    def pose(self, tag: str = "origin") -> Float[np.ndarray, "4 4"]:
        return _pose(**self.tags.get(tag, {}))

    parent = property(lambda self: self.get("parent", "link"))
    child = property(lambda self: self.get("child", "link"))


def _refuse_stray(name: str, values: Any, where: str, is_open: bool) -> None:
    """Refuse a tag or an attribute that is not read.

    Where programs add their own, so that a place `is_open`, it must look like one that is read.
    """
    own = re.sub(".*[:}]", "", name).lower()
    alike = difflib.get_close_matches(own, _HOMES, 1, 0.75)
    is_foreign = bool(re.search("[:}]", name)) and not name.startswith("drake:")
    if not alike and (is_open or is_foreign):
        return
    # Some exporters give each link an <origin> of zeros, or each joint a spring of none.
    is_zero = values and all(re.fullmatch(r"[-+0.\s]+", x) for x in values)
    if is_zero and (name == "origin" and is_open or name.startswith("spring")):
        return
    fix = f"Is `{alike[0]}` meant, {_HOMES[alike[0]]}? Correct it" if alike else ""
    raise ValueError(
        f"{where} has `{name}`, which is not read there and may bear on the motion. "
        f"{fix or 'Model it in a system of your own'}, or remove it."
    )


def _check_strays(element: Any, place: str, kind: str, owner: str) -> None:
    """Look through an element that is read, and those in it, for whatever is not."""
    where = f"The <{element.tag}> of {owner}" if place else f"The {owner}"
    known = {*_READ[kind].get(place, ()), *_REQUIRED.get(place, ())}
    known |= _INERT_ATTRIBUTES.get(place, set()) if place else {"name", "type"}
    for key, value in element.attrib.items():
        if name_of(key) not in known:
            _refuse_stray(name_of(key), [value], where, not place)
    if place and re.search(r"\d", element.text or ""):
        raise ValueError(
            f"{where} has the text {element.text.strip()!r:.60}. Give it as an attribute."
        )
    for child in element.iterchildren("*"):
        if (inner := f"{place}/{child.tag}".lstrip("/")) in _READ[kind]:
            _check_strays(child, inner, kind, owner)
        elif place or child.tag not in _INERT_TAGS[kind]:
            is_open = kind == "link" and not place
            _refuse_stray(name_of(child.tag), child.attrib.values(), where, is_open)
    for stray in () if place else element.xpath("(visual|collision)//inertial"):
        _refuse_stray(stray.tag, (), f"The <{stray.getparent().tag}> of {owner}", False)


def _attributes(tag: Any, place: str, counts: dict, owner: str, version: tuple) -> dict:
    given = {name_of(key): value.strip() for key, value in tag.attrib.items()}
    where = f"the <{tag.tag}> of {owner}"
    for key in set(_REQUIRED.get(place, ())) - given.keys():
        raise ValueError(f"The <{tag.tag}> of {owner} has no `{key}`. Add it.")
    found: dict = {key: given[key] for key in _REQUIRED.get(place, ())}
    for key in sorted(counts.keys() & given.keys()):
        if version < (since := _SINCE.get(key, version)):
            raise ValueError(
                f"`{key}` in {where} is of URDF 1.{since[1]}, but the file is of 1.{version[1]}, "
                f'so other programs drop it. Write <robot version="1.{since[1]}">, or remove it.'
            )
        is_limit = place in ("limit", "safety_controller")
        found[key] = numbers_in(
            given[key], counts[key], f"`{key}` in {where}", is_limit
        )
    if "quat_xyzw" in found and ("rpy" in found or not found["quat_xyzw"].any()):
        raise ValueError(
            f"`quat_xyzw` in {where} must not be 0, or stand beside an `rpy`. Give one rotation."
        )
    return found


def checked(element: Any, version: tuple[int, int]) -> Element:
    kind, name, tags = element.tag, element.get("name", "").strip(), {}
    if not name:
        raise ValueError(f"The <{kind}> on line {element.sourceline} needs a name.")
    owner = f"{kind} {name!r} (line {element.sourceline})"
    _check_strays(element, "", kind, owner)
    for place, counts in _READ[kind].items():
        tag, found = place.rpartition("/")[2], element.findall(place)
        if len(found) > 1 and any(x.attrib != found[0].attrib for x in found):
            raise ValueError(f"The {owner} has more than one <{tag}>. Keep one.")
        if not found and tag in ("parent", "child"):
            raise ValueError(f'The {owner} has no {tag}. Add <{tag} link="..."/>.')
        for own in found[:1]:
            tags[tag] = _attributes(own, place, counts, owner, version)
    return Element(name, element.get("type", "").strip(), tags)
