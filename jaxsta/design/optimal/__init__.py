"""This package solves optimal-control problems. Other designers use only what this file offers."""

from ._polynomial_move import polynomial_move
from .transcription import find_kinks

__all__ = ["find_kinks", "polynomial_move"]
