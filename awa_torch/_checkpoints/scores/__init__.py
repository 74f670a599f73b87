"""Tables of scores: read them, and find the score of each checkpoint."""
