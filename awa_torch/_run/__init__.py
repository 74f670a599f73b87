"""Conduct a run, from its options to its result, for any host."""
