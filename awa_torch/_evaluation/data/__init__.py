"""The user's loaders: what they allow, their examples by number, and where those came from."""
