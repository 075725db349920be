"""Runs TLC on the specifications, and on copies with planted faults."""
