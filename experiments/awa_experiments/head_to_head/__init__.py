"""The README's line against its peers."""
