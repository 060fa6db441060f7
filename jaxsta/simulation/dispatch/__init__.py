"""This package shares many runs among the devices, and checks their accuracy."""

from ._accuracy import Outcome
from ._calibration import TRACED_STEPS, most_steps
from ._chunk_layout import (
    CPU_CHUNK,
    CPU_SUMMARY_CHUNK,
    GPU_CHUNK,
    local_devices,
    room_for_results,
)
from ._chunks import across
from ._collect import collected
from ._engine import Engine
from ._scheme import Scheme
from ._tally import summary_of
