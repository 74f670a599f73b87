"""Give a candidate its score, by a loss or by the user's own validation, without disturbing training."""
