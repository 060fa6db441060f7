"""This module reads a URDF file's links and joints, or says where it is wrong."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from ._urdf_elements import XACRO, Element, checked, name_of, numbers_in

# Many times the largest robots' files, and their numbers of joints, fixed ones included.
MOST_BYTES, MOST_JOINTS = 8_000_000, 1000

# Drake's own joints, springs and constraints.
_MECHANISMS = re.compile(r"drake:(joint|linear_\w+|\w+_constraint)")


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
            raise ValueError(f"`path`, {path}, {XACRO}")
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


def _version_of(root: Any, path: Any) -> tuple[int, int]:
    text = root.get("version", "1.0")
    if not (match := re.fullmatch(r"\s*0*1\.0*([012])", text)):
        raise ValueError(
            f"`path`, {path}, has the `version` {text!r:.60}, but URDF's versions are 1.0, 1.1 "
            "and 1.2. Correct it, or remove it from <robot> if it is not the format's."
        )
    return 1, int(match[1])


def _reflected_inertia(transmission: Any) -> float:
    """Return Drake's rotor inertia, times the square of its gear ratio."""

    def value(name: str, absent: float) -> float:
        tags = [x for x in transmission.iter("*") if name_of(x.tag) == f"drake:{name}"]
        where = f"The `value` of <drake:{name}> in the <transmission> on line"
        where += f" {transmission.sourceline}"
        return numbers_in(tags[0].get("value", ""), 1, where) if tags else absent

    return value("rotor_inertia", 0.0) * value("gear_ratio", 1.0) ** 2


def _motors(root: Any) -> dict[str, float]:
    names = root.xpath("ros2_control/joint[command_interface]/@name")
    found = dict.fromkeys((x.strip() for x in names), 0.0)
    for transmission in root.findall("transmission"):
        for name in (x.strip() for x in transmission.xpath("joint/@name")):
            found[name] = found.get(name, 0.0) + _reflected_inertia(transmission)
    return found


class Description(NamedTuple):
    links: dict[str, Element]
    joints: dict[str, Element]
    # The joints that the file gives a motor, each with its rotor's reflected inertia.
    motors: dict[str, float]
    version: tuple[int, int]


def read_urdf(path: Any) -> Description:
    root, found = _root_of(path), {"joint": {}, "link": {}}
    version = _version_of(root, path)
    for x in root.iterchildren("*"):
        if _MECHANISMS.fullmatch(name_of(x.tag)) or (
            x.tag.lower() in found and x.tag not in found
        ):
            raise ValueError(
                f"`path`, {path}, has a <{name_of(x.tag)}> on line {x.sourceline}, which bears "
                "on the motion and is not read. Write it as a <joint> or a <link>, or remove it."
            )
    for kind, most in (("joint", MOST_JOINTS), ("link", MOST_JOINTS + 1)):
        if len(elements := root.findall(kind)) > most:
            raise ValueError(
                f"`path`, {path}, has {len(elements)} {kind}s, over the limit of {most}. "
                "Merge the parts that are fixed to each other."
            )
        for x in (checked(element, version) for element in elements):
            if found[kind].setdefault(x.name, x) is not x:
                raise ValueError(
                    f"Two {kind}s are named {x.name!r}. Rename or remove one."
                )
    return Description(found["link"], found["joint"], _motors(root), version)
