"""Optimal control. Other designers use only what this file offers."""

from ._kinks import find_kinks
from ._polynomial_move import polynomial_move

__all__ = ["find_kinks", "polynomial_move"]
