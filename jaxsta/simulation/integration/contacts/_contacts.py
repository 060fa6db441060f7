"""Join a plant's stops and its dry friction, of which it may have either or both."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...._numerics import tree_where
from ....compiler._scalars import Scalars
from ....mechanics._equations import Time
from ....mechanics._plant import InContact, State, delivered_by, plant_of
from ....mechanics._sticking import Grip
from ....mechanics.model._dynamics import AbstractDynamics
from ._impacts import Approach, Contact, Stops
from ._kernels import InKernels
from ._margins import Impact
from ._stick_slip import Friction, Slips


class ContactModes(NamedTuple):
    """This is what a run remembers of its stops and of its friction; None for what it lacks."""

    stops: Contact | None
    friction: Slips | None

    @staticmethod
    def none(gaps: int, contacts: int) -> "ContactModes":
        return ContactModes(
            Contact.none(gaps) if gaps else None,
            Slips.none(contacts) if contacts else None,
        )

    @property
    def closed(self) -> Any:
        return self.stops and self.stops.closed

    @property
    def slip(self) -> Any:
        return self.friction and self.friction.slip

    @property
    def reach(self) -> Time:
        """Tell how long the next step may be."""
        return functools.reduce(jnp.minimum, [x.reach for x in self if x])


class Opening(NamedTuple):
    """This is the start of a step."""

    y: State
    modes: ContactModes
    approach: Approach | None
    grip: Grip | None


class Arrival(NamedTuple):
    """This is the end of a step, which is `shift` later if it `strikes` a stop."""

    stands: Bool[Array, ""]
    strikes: Bool[Array, ""]
    shift: Time
    before: State
    after: State
    modes: ContactModes
    impact: Impact | None


@dataclasses.dataclass(frozen=True)
class Contacts(InKernels):
    """These are a plant's contacts during one segment, in which its input is `input_at(t)`."""

    system: AbstractDynamics
    input_at: Callable[[Time], Scalars]

    def _felt(
        self, t: Time, y: State, u: Scalars
    ) -> tuple[AbstractDynamics, Scalars, Any]:
        """Return the system at this time, the input that it feels, and that input's rate."""
        rate = None
        if self.system._has("lag"):
            u, rate = self._run(delivered_by, plant_of(self.system), t, y, u)
        return self.system._at(time=t, rate=rate), u, rate

    def friction(self, t: Time, y: State, u: Scalars, modes: ContactModes) -> Friction:
        return Friction(self.pace, self.backend, *self._felt(t, y, u)[:2], modes.closed)

    def stops(self, t: Time, y: State, u: Scalars, modes: ContactModes) -> Stops:
        system, u, rate = self._felt(t, y, u)
        later = lambda s: jax.tree.map(lambda u, rate: u + (s - t) * rate, u, rate)
        input_at = self.input_at if rate is None else later
        return Stops(self.pace, self.backend, system._at(slip=modes.slip), u, input_at)

    def shifted(self, t: Time, y: State, u: Scalars, shift: Time) -> State:
        """Move a drive's state on, for the short time to an impact."""
        if (rate := self._felt(t, y, u)[2]) is None:
            return y
        later = jax.tree.map(lambda x, r: x + shift * r, y.auxiliary["delivered"], rate)
        return y._replace(auxiliary=y.auxiliary | {"delivered": later})

    def approach(self, t: Time, y: State, modes: ContactModes, halves: Any) -> Opening:
        """Begin a step. `halves` is as for `Stops`."""
        u, approach, grip = self.input_at(t), None, None
        if modes.friction:
            phase, slips, grip = self.friction(t, y, u, modes).approach(
                y.phase, modes.friction
            )
            y, modes = y.moved_to(*phase), modes._replace(friction=slips)
        if modes.stops:
            approach = self.stops(t, y, u, modes).approach(y.phase, modes.stops, halves)
            modes = modes._replace(stops=approach.contact)
        return Opening(y, modes, approach, grip)

    def arrive(
        self,
        opening: Opening,
        end: Time,
        length: Time,
        room: Time,
        y: State,
        u: Scalars,
    ) -> Arrival:
        """End a step of an `InContact` to `y`, at `end`, with `room` left in its segment."""
        (y, integrals), modes = InContact.left(y), opening.modes
        no = jnp.array(False)
        found = Arrival(~no, no, jnp.zeros_like(end), y, y, modes, None)
        if opening.grip:
            friction = self.friction(end, y, u, modes)
            phase, slips = friction.arrive(
                y.phase, opening.grip, integrals["friction"], length
            )
            found = found._replace(
                stands=jnp.isinf(slips.reach),
                after=y.moved_to(*phase),
                modes=modes._replace(friction=slips),
            )
        if not opening.approach:
            return found
        span = end, length, room, found.after.phase, integrals["reaction"], found.stands
        hit = self.stops(end, y, u, modes).arrive(opening.approach, *span)
        y, modes = (
            self.shifted(end, y, u, hit.shift),
            found.modes._replace(stops=hit.contact),
        )
        if opening.grip:
            slip = tree_where(hit.stands, modes.slip, opening.modes.slip)
            modes = modes._replace(friction=Slips(slip, modes.friction.reach))  # pyright: ignore
        states = y.moved_to(*hit.before), y.moved_to(*hit.after)
        return Arrival(hit.stands, hit.strikes, hit.shift, *states, modes, hit.impact)
