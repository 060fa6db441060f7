"""This package turns a JAX function into fast scalar code, and caches it. It knows no mechanics."""
