"""This package tells what stops and dry friction add to a step, whichever method takes it."""
