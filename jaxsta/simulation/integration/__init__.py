"""This package integrates one run. It is the only caller of diffrax."""

from ._adaptive import adaptive_solve, integrate
from ._mesh import Mesh, record_rows, segments, subdivide
from ._rollout import ONLY_THE_END, Run, Wanted, integrate_member, rollout
from ._runge_kutta import (
    MOST_UNROLLED,
    RADAU,
    count_stages,
    fits_one_kernel,
    fixed_step,
    order_of,
    rate_in_kernels,
)
from ._stepper import Adaptive, record_columns
from ._through_contacts import NO_IMPACT, no_impacts
from ._timetable import Timetable, filled, padded, timetable
from ._tolerance import (
    Tolerance,
    as_tolerance,
    beyond_rounding,
    default_rtol,
    out_of_reach,
    requested,
)
from ._traits import Traits, traits
from .contacts._contacts import ContactModes, Contacts
from .contacts._margins import Impact, as_pace
