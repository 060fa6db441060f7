"""This module reads a URDF file's links and joints, or says where it is wrong."""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# Many times the largest robots' files, and their numbers of joints, fixed ones included.
MOST_BYTES, MOST_JOINTS = 8_000_000, 1000

_POSE = {"xyz": 3, "rpy": 3}
_MOMENTS = "ixx", "iyy", "izz"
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
        "limit": dict.fromkeys(("effort", "velocity", "lower", "upper"), 1),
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
_XACRO = "is an unexpanded xacro file. Expand it first: xacro robot.xacro > robot.urdf"


def _bytes_of(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike) or str(path).lstrip()[:1] == "<":
        raise TypeError(
            f"`path` must be the name of a URDF file, but got {path!r:.60}."
        )
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(
            f"`path`, {file}, is a folder. Give the URDF file's name."
        )
    if not file.exists():
        raise FileNotFoundError(f"`path`, {file}, does not exist.")
    with open(file, "rb") as stream:
        data = stream.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"`path`, {file}, is larger than the limit of {MOST_BYTES / 1e6:g} MB for a URDF "
            "file. Take out what is not a link or a joint."
        )
    return data


def _root_of(path: Any) -> Any:
    try:
        from lxml import etree  # pyright: ignore[reportAttributeAccessIssue]
    except ImportError as error:
        raise ImportError(
            '`load_urdf` needs the `urdf` extra. Install it: pip install "jaxsta[urdf]"'
        ) from error
    parser = etree.XMLParser(recover=True, resolve_entities=False, no_network=True)
    data, root = _bytes_of(path), None
    with contextlib.suppress(etree.XMLSyntaxError):
        root = etree.fromstring(data, parser)
    if root is not None:
        if any(
            x.prefix == "xacro" or x.tag.startswith("xacro:")
            for x in root.iter(etree.Element)
        ):
            raise ValueError(f"`path`, {path}, {_XACRO}")
        if (
            dtd := root.getroottree().docinfo.internalDTD
        ) is not None and dtd.entities():
            raise ValueError(
                f"`path`, {path}, declares an XML entity, and those are never followed. "
                "Write its value out, and remove the DOCTYPE."
            )
    # Gazebo's tags often have undeclared prefixes, and people leave blank lines on top.
    harmless = lambda x: (
        x.domain_name == "NAMESPACE" or x.type_name == "ERR_RESERVED_XML_NAME"
    )
    faults = [
        x for x in parser.error_log if x.level_name != "WARNING" and not harmless(x)
    ]
    if faults or root is None:
        fault = (
            f"line {faults[0].line}: {faults[0].message.strip()}" if faults else "empty"
        )
        raise ValueError(
            f"`path`, {path}, is not well-formed XML ({fault}). Mend that, and save it in the "
            "encoding that its first line declares, or else as UTF-8."
        )
    prefix = f"{{{root.nsmap[None]}}}" if None in root.nsmap else ""
    for element in root.iter(etree.Element) if prefix else ():
        element.tag = element.tag.removeprefix(prefix)
    if root.tag != "robot":
        raise ValueError(
            f"`path`, {path}, is not URDF: its root must be <robot>, but is <{root.tag}>."
        )
    return root


def _numbers(text: str, count: int, where: str, may_be_infinite: bool) -> Any:
    try:
        values = [float(x) for x in text.replace("_", "?").split()]
    except ValueError:
        values = []
    usable = lambda x: math.isfinite(x) or (may_be_infinite and not math.isnan(x))
    if len(values) == count and all(map(usable, values)):
        return values[0] if count == 1 else np.array(values)
    if re.search(r"\$[{(]", text):
        raise ValueError(f"{where} is {text!r}, so this {_XACRO}")
    expected = (
        "a finite number"
        if count == 1
        else f"{count} finite numbers, with spaces between"
    )
    raise ValueError(f"{where} must be {expected}, such as 0.25, but is {text!r:.60}.")


def _pose(xyz: Any = (0, 0, 0), rpy: Any = (0, 0, 0)) -> Float[np.ndarray, "4 4"]:
    (cr, cp, cy), (sr, sp, sy), pose = np.cos(rpy), np.sin(rpy), np.eye(4)
    pose[:3, 3] = xyz
    pose[:3, :3] = [
        [cp * cy, sp * (sr * cy) - cr * sy, sp * (cr * cy) + sr * sy],
        [cp * sy, sp * (sr * sy) + cr * cy, sp * (cr * sy) - sr * cy],
        [-sp, cp * sr, cp * cr],
    ]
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


def _checked(element: Any) -> Element:
    kind, name, tags = element.tag, element.get("name", "").strip(), {}
    if not name:
        raise ValueError(f"The <{kind}> on line {element.sourceline} needs a name.")
    owner = f"{kind} {name!r} (line {element.sourceline})"
    for place, counts in _READ[kind].items():
        tag, found = place.rpartition("/")[2], element.findall(place)
        if len(found) > 1 and any(x.attrib != found[0].attrib for x in found):
            raise ValueError(f"The {owner} has more than one <{tag}>. Keep one.")
        if not found and tag in ("parent", "child"):
            raise ValueError(f'The {owner} has no {tag}. Add <{tag} link="..."/>.')
        for own in found[:1]:
            attributes = {key: value.strip() for key, value in own.attrib.items()}
            for key in set(_REQUIRED.get(place, ())) - attributes.keys():
                raise ValueError(f"The <{tag}> of {owner} has no `{key}`. Add it.")
            tags[tag] = {key: attributes[key] for key in _REQUIRED.get(place, ())}
            for key in counts.keys() & attributes.keys():
                where = f"`{key}` in the <{tag}> of {owner}"
                tags[tag][key] = _numbers(
                    attributes[key], counts[key], where, tag == "limit"
                )
    return Element(name, element.get("type", "").strip(), tags)


def read_urdf(path: Any) -> tuple[dict[str, Element], dict[str, Element]]:
    """Read the links and the joints, by name."""
    root, found = _root_of(path), {"joint": {}, "link": {}}
    for kind, most in (("joint", MOST_JOINTS), ("link", MOST_JOINTS + 1)):
        if len(elements := root.findall(kind)) > most:
            raise ValueError(
                f"`path`, {path}, has {len(elements)} {kind}s, over the limit of {most}. "
                "Merge the parts that are fixed to each other."
            )
        for x in map(_checked, elements):
            if found[kind].setdefault(x.name, x) is not x:
                raise ValueError(
                    f"Two {kind}s are named {x.name!r}. Rename or remove one."
                )
    return found["link"], found["joint"]
