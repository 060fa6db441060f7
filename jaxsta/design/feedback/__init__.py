"""Designers of feedback and corrections."""
