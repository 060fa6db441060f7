"""Speed and accuracy against other tools. Run a module with `python -m`."""
