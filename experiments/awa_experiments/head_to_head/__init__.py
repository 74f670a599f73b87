"""The tournament against its peers."""
