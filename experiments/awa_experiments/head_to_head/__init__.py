"""The race against its peers."""
