"""Find the checkpoints of a run, put them in order, and check that they belong together."""
