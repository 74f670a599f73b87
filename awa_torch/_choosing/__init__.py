"""Choose a model, knowing nothing of where snapshots are kept or how a model is scored."""
