"""Read a stopped run back, as a `Timeline` of snapshots that can be mixed."""
