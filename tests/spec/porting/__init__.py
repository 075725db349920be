"""Ports an optimisation from one TLA+ specification to another that refines it."""
