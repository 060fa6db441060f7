"""This module provides a robot from a URDF file."""

import copy
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from .._arguments import as_floats
from .._report import AbstractReport, Rows, numbers
from ..mechanics._equations import mass_matrix
from ..mechanics._limits import Limits
from ..mechanics._system import System
from ..mechanics.trees._tree import BASE, Tree
from ._bodies import Frame, frames_of, tree_of
from ._joint_limits import driven_joints, limits_of, magnitudes
from ._sketch import Sketch
from ._urdf_file import read_urdf

# A mass matrix with no more than this, beside its largest entry, has only rounding there.
_NOTHING = 1e-14


class _Links(dict[str, Frame]):
    """These frames are static, and so compared by identity."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore[reportAssignmentType]

    def frame(self, argument: str, link: Any) -> Frame:
        if not (isinstance(link, str) and link in self):
            raise ValueError(
                f"`{argument}` must name a link, but is {link!r:.60}. They are: "
                f"{', '.join(map(repr, self))}."
            )
        return self[link]


class Robot(AbstractReport):
    """This is the result of `load_urdf`.

    Attributes:
        system: its dynamics, for a `Transfer`.
        limits: the file's, on effort, position and its derivatives.
        joint_names: of the coordinates, depth first from the root. The inputs are in the same
            order, without the passive joints.
    """

    system: System
    limits: Limits
    joint_names: tuple[str, ...] = eqx.field(static=True)
    _links: _Links = eqx.field(static=True)
    _tool: str = eqx.field(static=True)
    _not_given: str = eqx.field(static=True)

    def position(self, link: str, q: Any) -> Float[Array, "*batch 3"]:
        """Return the position of the link's origin, in the root's frame. It can be used in a `path`
        or a `cost`.
        """
        body, pose, _ = self._links.frame("link", link)
        tree: Any = self.system.lagrangian
        q, count = as_floats("q", q), len(self.joint_names)
        q = jnp.full(count, q) if q.ndim == 0 else q
        if q.shape[-1] != count:
            raise ValueError(
                f"`q` must have {count} entries on its last axis, one for each of "
                f"`joint_names`, but has shape {q.shape}."
            )
        return tree.positions(body, pose[:3, 3], q)

    def _rows(self) -> Rows | None:
        if (mass := self.system.params["mass"]).ndim > 1:
            return None
        rows = [("joints", ", ".join(self.joint_names)), ("tool", self._tool)]
        rows.append(("masses", f"{numbers(mass, 4)} kg"))
        rates = "max_velocity", "max_acceleration", "max_jerk"
        for name in ("max_input", *rates, "min_position", "max_position"):
            if (limit := getattr(self.limits, name)) is not None:
                rows.append((name, numbers(limit, 4)))
        return rows + [("not given", self._not_given)] * bool(self._not_given)


def _viscous(q: Array, v: Array, p: dict) -> Array:
    return 0.5 * jnp.sum(p["damping"] * v**2)


def _viscous_and_dry(q: Array, v: Array, p: dict) -> Array:
    return _viscous(q, v, p) + jnp.sum(p["friction"] * jnp.abs(v))


def without_dry_friction(system: System) -> System:
    """Return a robot's system as `dry_friction=False` gives it, and any other as it is."""
    if system.rayleigh is not _viscous_and_dry:
        return system
    params = {name: x for name, x in system.params.items() if name != "friction"}
    return system.replace(rayleigh=_viscous)._with_params(params)


def _through_motors(driven: np.ndarray) -> Callable:
    """Return the actuation of a robot with some passive joints."""
    selection = np.eye(len(driven))[:, driven]
    return lambda q, u, p: selection.astype(u.dtype) @ u


def _check_mass_matrix(tree: Tree, params: dict, joints: list) -> None:
    """Check it in a posture with nothing special about it, and in float64 whatever the
    user's type.
    """
    q = np.random.default_rng(0).uniform(0.3, 1.2, len(tree))
    with eval_context(), jax.enable_x64(True):
        # A copy, as JAX remembers the precision in which it first met an array.
        system = System(copy.deepcopy(tree), params=params)
        matrix = np.asarray(mass_matrix(system, q, 0 * q))
    diagonal = np.diag(matrix)
    for i in np.flatnonzero(diagonal <= _NOTHING * diagonal.max()):
        name = joints[i].name
        raise ValueError(
            f"Joint {name!r} moves no mass. Give link {joints[i].child!r} an <inertial> "
            f"with a mass and an inertia, or use locked={{{name!r}: 0.0}}."
        )
    values, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(diagonal, diagonal)))
    if values[0] <= 100 * _NOTHING:
        first, second = (
            joints[i] for i in np.sort(np.abs(vectors[:, 0]).argsort()[-2:])
        )
        raise ValueError(
            f"The mass matrix is impossible: joints {first.name!r} and {second.name!r} can "
            f"move together and move no mass. Give link {first.child!r} an <inertial> with "
            "a mass and an inertia, or lock one of them with `locked`."
        )


def _as_gravity(gravity: Any) -> np.ndarray:
    vector = np.asarray(gravity)
    if (
        vector.shape != (3,)
        or vector.dtype.kind not in "iuf"
        or not np.isfinite(vector).all()
    ):
        raise ValueError(
            "`gravity` must be 3 finite numbers in the root's frame, such as (0, 0, -9.81), "
            f"but got {gravity!r:.60}."
        )
    return vector.astype(float)


def _labels(joints: list, turning: str, sliding: str) -> list[str]:
    return [
        f"{x.name} [{sliding if x.type == 'prismatic' else turning}]" for x in joints
    ]


def load_urdf(
    path: str | os.PathLike,
    *,
    locked: Mapping[str, float] | None = None,
    gravity: Any = (0, 0, -9.81),
    tool: str | None = None,
    dry_friction: bool | None = None,
    passive: Iterable[str] | None = None,
) -> Robot:
    """Read a robot whose root is fixed. It needs the `urdf` extra, and no meshes.

    Args:
        locked: the joints that do not move, by name, with their positions.
        gravity: in the root's frame.
        tool: the link at whose origin the payload is; by default the last that moves.
        dry_friction: whether to use the file's `friction`; by default, if any joint has some.
        passive: the joints that have no motor, and so no input. It is needed if the file leaves
            that unclear, as with an `effort` of 0.

    The system's `params` are `mass`, of what each joint moves up to the next; `damping`;
    `payload`, which is 0; `friction`, if it is used; and `armature`, if the file gives its
    rotors' inertias. An inertia scales with its mass.
    """
    gravity = _as_gravity(gravity)
    file = read_urdf(path)
    links, all_joints = file.links, file.joints
    frames, moving = frames_of(links, all_joints, locked)
    frames, joints = _Links(frames), [all_joints[name] for name in moving]
    tool = [x for x in frames if frames[x].body != BASE][-1] if tool is None else tool
    if frames.frame("tool", tool).body == BASE:
        raise ValueError(f"`tool` must be a link that moves, but {tool!r} is fixed.")
    tree, mass = tree_of(links, all_joints, frames, moving, frames[tool], gravity)
    params = {
        "mass": mass,
        "damping": magnitudes(joints, "dynamics", "damping"),
        "payload": 0.0,
    }
    if dry_friction is None or dry_friction:
        friction = magnitudes(joints, "dynamics", "friction")
        if dry_friction := bool(dry_friction or friction.any()):
            params["friction"] = friction
    if (armature := np.array([file.motors.get(x, 0.0) for x in moving])).any():
        params["armature"] = armature
    _check_mass_matrix(tree, params, joints)
    driven = driven_joints(file, joints, passive)
    limits, not_given = limits_of(joints, driven, file.version)
    if not_given:
        warnings.warn(
            f"These limits are 0 or not given in {path}, and are taken as no limit: "
            f"{not_given}. Give your own with sta.Limits.",
            stacklevel=2,
        )
    system = System(
        tree,
        _viscous_and_dry if dry_friction else _viscous,
        params=params,
        actuation=None if driven.all() else _through_motors(driven),
        num_inputs=None if driven.all() else int(driven.sum()),
        coordinate_labels=_labels(joints, "rad", "m"),
        input_labels=_labels(list(itertools.compress(joints, driven)), "N m", "N"),
        drawing=Sketch.of(tree, frames, tool),
    )
    return Robot(system, limits, tuple(moving), frames, tool, not_given)
