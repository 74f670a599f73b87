"""Record snapshots on disk while a model trains, and read mixtures of them back."""
