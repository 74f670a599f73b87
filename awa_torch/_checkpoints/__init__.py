"""awa-average: average checkpoints that already exist."""
