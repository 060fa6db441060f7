"""Figures 2 to 7 of the paper, and each of its numbers beside ours."""

from . import damping, initial_error, input_noise, protocols, single_shot, tracking
from .report import main

STUDIES = (protocols, initial_error, input_noise, tracking, single_shot, damping)
main("paper", *(study.run for study in STUDIES))
