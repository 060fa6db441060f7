"""Read a URDF file's links and joints, or say where it is wrong.

yourdfpy builds them. Left alone it would mend broken XML, invent missing inertias and not
say where a bad number is, so it is given only what has been checked here.
"""

import codecs
import io
import math
import os
import re
from pathlib import Path
from typing import Any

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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}


def _libraries() -> tuple[Any, Any]:
    try:
        import yourdfpy
        from lxml import etree  # pyright: ignore[reportAttributeAccessIssue]
    except ImportError as error:
        raise ImportError(
            '`load_urdf` needs the `urdf` extra. Install it: pip install "jaxsta[urdf]"'
        ) from error
    return etree, yourdfpy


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


def _decoded(data: bytes) -> str:
    """Editors change a file's encoding and leave its declaration, so a mark comes first."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    names = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if declared and not re.match(rb"(?i)utf-?(16|32)|unicode", declared[1]):
        names.append(declared[1].decode())
    for name in [*names, "utf-8", "cp1252"]:
        try:
            return data.decode(name)
        except (LookupError, UnicodeError):
            continue
    return data.decode("latin-1")


def _root_of(path: Any, etree: Any) -> Any:
    # Its declaration goes, and the blank lines that people leave before that do no harm.
    text = re.sub(r"\A(\s*)<\?xml\s[^>]*>", r"\1", _decoded(_bytes_of(path)))
    bare = re.sub(r"(?s)<!--.*?(-->|\Z)", "", text)
    if re.search(r"<xacro:", bare):
        raise ValueError(f"`path`, {path}, {_XACRO}")
    if "<!ENTITY" in bare:
        raise ValueError(
            f"`path`, {path}, declares an XML entity, and those are never followed. "
            "Write its value out, and remove the DOCTYPE."
        )
    options = {"resolve_entities": False, "no_network": True, "load_dtd": False}
    parser = etree.XMLParser(recover=True, encoding="utf-8", **options)
    try:
        root = etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError:
        root = None
    # Gazebo's tags often have prefixes that the file never declares.
    faults = [x for x in parser.error_log if x.domain_name != "NAMESPACE"]
    faults = [x for x in faults if x.level_name != "WARNING"]
    if faults or root is None:
        fault = (
            f"line {faults[0].line}: {faults[0].message.strip()}" if faults else "empty"
        )
        raise ValueError(
            f"`path`, {path}, is not well-formed XML ({fault}). Mend that."
        )
    prefix = f"{{{root.nsmap[None]}}}" if None in root.nsmap else ""
    for element in root.iter(etree.Element) if prefix else ():
        element.tag = element.tag.removeprefix(prefix)
    if root.tag != "robot":
        raise ValueError(
            f"`path`, {path}, is not URDF: its root must be <robot>, but is <{root.tag}>."
        )
    return root


def _numbers(text: str, count: int, where: str, may_be_infinite: bool) -> str:
    try:
        values = [float(x) for x in text.replace("_", "?").split()]
    except ValueError:
        values = []
    usable = lambda x: math.isfinite(x) or (may_be_infinite and not math.isnan(x))
    if len(values) == count and all(map(usable, values)):
        return " ".join(map(repr, values))
    if re.search(r"\$[{(]", text):
        raise ValueError(f"{where} is {text!r}, so this {_XACRO}")
    expected = (
        "a finite number"
        if count == 1
        else f"{count} finite numbers, with spaces between"
    )
    raise ValueError(f"{where} must be {expected}, such as 0.25, but is {text!r:.60}.")


def _checked(element: Any, etree: Any) -> Any:
    """A copy of a link or a joint, with only what is read."""
    kind, name = element.tag, element.get("name", "").strip()
    if not name:
        raise ValueError(f"The <{kind}> on line {element.sourceline} needs a name.")
    copy = etree.Element(kind, name=name, type=element.get("type", "").strip())
    owner = f"{kind} {name!r} (line {element.sourceline})"
    for place, counts in _READ[kind].items():
        outer, _, tag = place.rpartition("/")
        found = element.findall(place)
        if len(found) > 1 and any(x.attrib != found[0].attrib for x in found):
            raise ValueError(f"The {owner} has more than one <{tag}>. Keep one.")
        if not found and tag in ("parent", "child"):
            raise ValueError(f'The {owner} has no {tag}. Add <{tag} link="..."/>.')
        for own in found[:1]:
            attributes = {key: value.strip() for key, value in own.attrib.items()}
            for key in set(_REQUIRED.get(place, ())) - attributes.keys():
                raise ValueError(f"The <{tag}> of {owner} has no `{key}`. Add it.")
            kept = {key: attributes[key] for key in _REQUIRED.get(place, ())}
            for key in counts.keys() & attributes.keys():
                where = f"`{key}` in the <{tag}> of {owner}"
                kept[key] = _numbers(
                    attributes[key], counts[key], where, tag == "limit"
                )
            etree.SubElement(copy.find(outer) if outer else copy, tag, kept)
    return copy


def read_urdf(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """yourdfpy's links and joints, by name."""
    etree, yourdfpy = _libraries()
    root, plain = _root_of(path, etree), etree.Element("robot", name="robot")
    for kind, most in (("joint", MOST_JOINTS), ("link", MOST_JOINTS + 1)):
        if len(elements := root.findall(kind)) > most:
            raise ValueError(
                f"`path`, {path}, has {len(elements)} {kind}s, over the limit of {most}. "
                "Merge the parts that are fixed to each other."
            )
        names = set()
        for element in elements:
            plain.append(copy := _checked(element, etree))
            if (name := copy.get("name")) in names:
                raise ValueError(
                    f"Two {kind}s are named {name!r}. Rename or remove one."
                )
            names.add(name)
    stream = io.BytesIO(etree.tostring(plain))
    model = yourdfpy.URDF.load(stream, build_scene_graph=False, load_meshes=False)
    return model.link_map, model.joint_map
