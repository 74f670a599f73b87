"""Experiments, studies and benchmarks. Only the commands are public."""
