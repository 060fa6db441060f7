"""This package turns an optimal-control problem into a multiple-shooting one."""

from ._controls import (
    PiecewiseConstant,
    PiecewiseLinear,
    SinglePolynomial,
    has_finite_limit,
    unbounded_inputs,
)
from ._dynamics import ForwardDynamics, InverseDynamics
from ._inequalities import Points, clear_of_clipping, gauges, values_of
from ._kinks import find_kinks, known_or_ones
from ._layout import Layout, Units
from ._plan import Plan, evenly, interval_of, regrid
from ._shooting import LONGEST, Shooting, own_limit_count
from ._task import Penalty, Request, Task
