"""The benchmark of `evaluate=`, on tasks whose metric is no mean of examples."""
