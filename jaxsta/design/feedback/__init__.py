"""This package holds designers of feedback and corrections."""
