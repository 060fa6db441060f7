"""What hard stops add to a step, whichever method takes it.

Before it, find the gaps that stay closed, and how far it may go. After it, either cut it short
and try again, or accept it with any impact that lies close to its end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._anywhere import anywhere
from ...compiler._backend import Backend
from ...compiler._program import in_kernels
from ...compiler._scalars import Scalars, join, split
from ...mechanics._contact import (
    Coupling,
    Flags,
    Pivot,
    Survey,
    held,
    pivot,
    pushes,
    survey,
)
from ...mechanics._equations import Input, Phase, Vector
from ...mechanics._stops import PerGap, restitutions
from ...mechanics._system import System
from ...protocols._base import Time
from . import _margins as rules
from ._crossings import first_crossing
from ._margins import Blow, Margins, Span
from ._runge_kutta import State

# Murty's rule seldom changes a gap more than twice.
_CHANGES_OF_EACH = 8


def with_tallies(y: State, count: int) -> State:
    """The state of an `OnStops` at the start of a step."""
    zeros = (jnp.zeros((), y[0].parts[0].dtype),) * count
    padded = lambda x: Scalars(x.parts + zeros, (len(x.parts) + count,))
    return padded(y[0]), padded(y[1])


def without_tallies(y: State, coordinates: int) -> State:
    own = lambda x: Scalars(x.parts[:coordinates], (coordinates,))
    return own(y[0]), own(y[1])


def unbounded_tallies(sizes: Phase, count: int) -> Array:
    """Tolerances or ranges for that state, which leave the steps to the motion alone."""
    huge = jnp.finfo(sizes.dtype).max ** 0.5
    return jnp.pad(sizes, ((0, 0), (0, count)), constant_values=huge)


class Contact(NamedTuple):
    """What a run remembers of its stops from one step to the next."""

    closed: Flags
    # As at the last impact, whose rounding stays in the state.
    skin: PerGap
    # The longest that the next step may be.
    reach: Time
    # Positive if the last step that stood ended in an impact.
    has_struck: Float[Array, ""]

    @staticmethod
    def none(count: int) -> "Contact":
        return split(
            Contact(jnp.zeros(count), jnp.zeros(count), *jnp.array([jnp.inf, 0]))
        )


class Approach(NamedTuple):
    """The start of a step. Its contact's `reach` is NaN if no set of gaps can hold."""

    contact: Contact
    margins: Margins


class Arrival(NamedTuple):
    """The end of a step, which is `shift` later if it `strikes`."""

    stands: Bool[Array, ""]
    strikes: Bool[Array, ""]
    shift: Time
    before: State
    after: State
    contact: Contact
    blow: Blow


def _margins(
    found: Survey, q: Vector, v: Vector, push: PerGap, contact: Contact, pace: Time
) -> Margins:
    floats, bend = jnp.finfo(q.dtype), found.bend + found.coupling @ push
    forces = (
        found.strain + jnp.abs(found.bend) + jnp.abs(found.coupling) @ jnp.abs(push)
    )
    terms = jnp.abs(found.normals) @ (jnp.abs(q) + pace * jnp.abs(v))
    skin = rules.SKIN * floats.eps * (terms + forces * pace * pace)
    skin = jnp.maximum(skin, contact.skin) + floats.tiny / floats.eps
    press = push * jnp.diag(found.coupling)
    return Margins(found.gap, found.normals @ v, bend, press, lax.stop_gradient(skin))


def _unheld(
    plant: System, q: Vector, v: Vector, u: Input, contact: Contact, pace: Time
) -> tuple[Margins, Coupling, Pivot]:
    found, none = survey(plant, q, v, u), jnp.zeros_like(contact.closed)
    free = _margins(found, q, v, none, contact, pace)
    may_hold = (contact.closed > 0) | rules.comes_to_rest(free, contact.closed, pace)
    first = Pivot(contact.closed, free.bend, none, may_hold.any().astype(q.dtype))
    return free, found.coupling, first


def _hold(
    active: Flags, free: Margins, coupling: Coupling, closed: Flags, pace: Time
) -> Pivot:
    joins = lambda bend: rules.comes_to_rest(free._replace(bend=bend), closed, pace)
    return pivot(coupling, free.bend, active, joins)


def _reach(
    at: Margins, holds: Pivot, contact: Contact, pace: Time, halves: Array
) -> Time:
    reach = jnp.minimum(contact.reach, rules.time_to_impact(at, holds.active, pace))
    is_halved = halves & (contact.has_struck > 0) & (reach > rules.near(pace))
    return jnp.where(holds.changed > 0, jnp.nan, jnp.where(is_halved, reach / 2, reach))


def _landed(
    plant: System, y: tuple[Array, Array], u: Input, contact: Contact, pace: Time
) -> tuple[tuple[Vector, Vector], Vector, Margins]:
    """The state put back on its closed gaps, from which a step drifts, and how it goes on."""
    found = survey(plant, *y, u)
    push_for = functools.partial(pushes, found.coupling, contact.closed)
    a, push = held(found, contact.closed)
    at = _margins(found, *y, push, contact, pace)
    back = push_for(at.gap), push_for(at.rate)
    q, v = (x + change @ found.response for x, change in zip(y, back))
    gap, rate = (x + found.coupling @ change for x, change in zip(at[:2], back))
    return (q, v), a, at._replace(gap=gap, rate=rate)


def _judged(plant: System, q: Vector, span: Span) -> tuple[Blow, Float[Array, ""]]:
    blow = rules.blow_after(span, restitutions(plant, q))
    return blow, rules.may_be_cut(span).astype(q.dtype)


def _slid(
    y: tuple[Vector, Vector], a: Vector, at: Margins, blow: Blow
) -> tuple[Time, tuple[Vector, Vector]]:
    """The time to the impact, with its first two derivatives, and roughly the state then."""
    gap, rate, bend = (jnp.where(blow.first > 0, x, 0.0).sum() for x in at[:3])
    rate = jnp.where(blow.first.sum() > 0, rate, -1.0)
    parabola = lambda t: gap + t * (rate + t * bend / 2)
    level, t = lax.stop_gradient(parabola(blow.shift)), blow.shift
    for _ in range(2):
        t -= (parabola(t) - level) / (rate + t * bend)
    t = blow.shift + (t - lax.stop_gradient(t))
    return t, (y[0] + t * (y[1] + t * a / 2), y[1] + t * a)


def _met(
    plant: System, y: tuple, u: Input, a: Vector, shift: Time, closed: Flags, blow: Blow
) -> tuple[Vector, Survey, PerGap]:
    """The velocity by Heun's rule, and each gap's rate beyond what it should rebound to."""
    found = survey(plant, y[0], y[1], u)
    v = y[1] + shift * (held(found, closed)[0] - a) / 2
    restitution = jnp.where(blow.dead > 0, 0.0, restitutions(plant, y[0]))
    return v, found, (1 + restitution) * (found.normals @ v)


def _share(
    active: Flags, coupling: Coupling, unwanted: PerGap, blow: Blow, slow: PerGap
) -> Pivot:
    """A gap that no impulse reaches has its own impact next, and so its own time's derivative."""
    root = jnp.sqrt(jnp.diag(coupling))
    rounding = jnp.finfo(root.dtype).eps ** 0.5 * root[:, None] * root[None]
    sources = (active + blow.first)[None] > 0
    may_join = (blow.touching > 0) & ((jnp.abs(coupling) > rounding) & sources).any(1)
    return pivot(coupling, unwanted, active, lambda rate: may_join & (rate < -slow))


def _rebounded(
    y: tuple,
    found: Survey,
    unwanted: PerGap,
    shared: Pivot,
    closed: Flags,
    slow: PerGap,
) -> tuple[tuple[Vector, Vector], Flags]:
    change = lambda x: pushes(found.coupling, shared.active, x) @ found.response
    q, v = y[0] + lax.stop_gradient(change(found.gap)), y[1] + change(unwanted)
    v *= jnp.where(shared.changed > 0, jnp.nan, 1.0)
    return (q, v), jnp.where(shared.motion > slow, 0.0, closed)


@dataclasses.dataclass(frozen=True)
class Stops:
    """A plant's stops during one segment, in which it feels the input `input_at(t)`."""

    plant: System
    input_at: Callable[[Time], Scalars]
    # A usual step's length, which the motion takes to change much.
    pace: Time
    backend: Backend

    def _run(self, function: Callable, *args: Any) -> Any:
        return in_kernels(*args, function=function, backend=self.backend)

    def _decide(self, function: Callable, *args: Any) -> Any:
        return self._run(function, *lax.stop_gradient(args))

    def _pivoted(self, turn: Callable, first: Pivot, *problem: Any) -> Pivot:
        most, problem = (
            _CHANGES_OF_EACH * len(jax.tree.leaves(first.active)),
            lax.stop_gradient(problem),
        )
        return lax.while_loop(
            lambda x: (x[0] < most) & anywhere(x[1].changed > 0),
            lambda x: (x[0] + 1, self._run(turn, x[1].active, *problem)),
            (0, lax.stop_gradient(first)),
        )[1]

    def approach(self, t: Time, y: State, contact: Contact, halves: Any) -> Approach:
        """With `halves`, no step spans a whole flight: two meshes would take it alike."""
        problem = self.plant, *y, self.input_at(t), contact, self.pace
        free, coupling, first = self._decide(_unheld, *problem)
        holds = self._pivoted(_hold, first, free, coupling, contact.closed, self.pace)
        at = free._replace(bend=holds.motion, press=holds.press)
        reach = self._decide(_reach, at, holds, contact, self.pace, jnp.asarray(halves))
        return Approach(contact._replace(closed=holds.active, reach=reach), at)

    def landed(self, y: State, u: Scalars, contact: Contact) -> tuple:
        return self._run(_landed, self.plant, y, u, contact, self.pace)

    def struck(
        self, t: Time, landed: tuple, closed: Flags, blow: Blow
    ) -> tuple[Time, State, State, Flags]:
        """The `blow`'s shift, the states before and after it, and the gaps that stay closed."""
        _, a, at = landed
        shift, y = self._run(_slid, *landed, blow)
        problem = self.plant, y, self.input_at(t + shift), a, shift, closed, blow
        v, found, unwanted = self._run(_met, *problem)
        slow = jax.tree.map(lambda x: x / self.pace, at.skin)
        zeros, any_first = jax.tree.map(jnp.zeros_like, slow), join(blow.first).sum()
        first = Pivot(blow.first, zeros, zeros, any_first)
        shared = self._pivoted(_share, first, found.coupling, unwanted, blow, slow)
        problem = (y[0], v), found, unwanted, shared, closed, slow
        return shift, (y[0], v), *self._run(_rebounded, *problem)

    def _cut(self, span: Span, blow: Blow) -> Time:
        crossings = first_crossing(join(self._run(rules.curves, span)))
        return self._run(rules.cut_length, span, split(crossings), blow)

    def arrive(
        self, approach: Approach, end: Time, length: Time, room: Time, y: State, u: Any
    ) -> Arrival:
        """After a step of an `OnStops` to `y`, at `end`, with `room` left in its segment."""
        contact, count = approach.contact, len(jax.tree.leaves(approach.contact.closed))
        own = without_tallies(y, len(y[0].parts) - count)
        tallies: Any = tuple(Scalars(x.parts[-count:], (count,)) for x in y)
        y, _, at = landed = self.landed(own, u, contact)
        span = contact.closed, approach.margins, at, tallies, length, room, self.pace
        span = lax.stop_gradient(Span(*span))
        blow, may_be_cut = self._decide(_judged, self.plant, y[0], span)
        never = jnp.full_like(may_be_cut, jnp.inf)
        cut = lax.cond(
            anywhere(may_be_cut > 0), lambda: self._cut(span, blow), lambda: never
        )
        stands = jnp.isinf(cut)
        strikes = stands & (join(blow.first).sum() > 0)
        keep = lambda x: jnp.where(strikes, x, 0.0)
        blow = jax.tree.map(keep, blow)
        shift, before, after, closed = lax.cond(
            anywhere(strikes),
            lambda: self.struck(end, landed, contact.closed, blow),
            lambda: (blow.shift, y, y, contact.closed),
        )
        skin = jax.tree.map(
            functools.partial(jnp.where, strikes), span.end.skin, contact.skin
        )
        has_struck = jnp.where(stands, keep(1.0), contact.has_struck)
        contact = lax.stop_gradient(Contact(closed, skin, cut, has_struck))
        return Arrival(stands, strikes, shift, before, after, contact, blow)
