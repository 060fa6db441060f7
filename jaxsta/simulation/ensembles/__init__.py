"""This package draws what differs between runs: errors, noises and thermal starts."""

from ._binding import (
    bind_ensemble,
    nominal_backlog,
    normal_counts,
    replicates_of,
    static_shapes,
    varied_in_time,
)
from ._drawn import drawn_by
from ._ensemble import (
    MAX_MEMBERS,
    MEASUREMENT_NOISES,
    ON_PARAMETER,
    Ensemble,
    grid,
    is_drawn,
    sources,
)
from ._holds import NO_NOISE, Holds, per_radian, timed
from ._linearity import enters_linearly
from ._members import (
    MEMBER_AXIS,
    NORMALS_OF,
    NUMBER_OF,
    TILE_AXIS,
    Backlog,
    Members,
    given_members,
)
from ._noise import (
    AbstractNoise,
    ColoredNoise,
    MeasuredNoise,
    Signal,
    Timing,
    WhiteNoise,
    per_scalar,
)
from ._pace import quickest_rate
from ._random import Gaussian, Stream, Uniform, as_width
