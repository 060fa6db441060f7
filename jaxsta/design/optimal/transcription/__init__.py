"""This package turns an optimal-control problem into a multiple-shooting one."""

from ._code import TaskCode
from ._controls import PiecewiseConstant, PiecewiseLinear, SinglePolynomial
from ._dynamics import ForwardDynamics, InverseDynamics
from ._inequalities import Points, clear_of_clipping, gauges, values_of
from ._interval import own_limit_count
from ._kinks import find_kinks, known_or_ones
from ._layout import Layout, Units
from ._plan import Plan, evenly, interval_of, regrid, spacing
from ._scaling import has_finite_limit, unbounded_inputs
from ._shooting import Shooting, prepare_derivatives, prepare_values
from ._task import Penalty, Request, Task
from ._walls import MOST_WALLS, Walls
