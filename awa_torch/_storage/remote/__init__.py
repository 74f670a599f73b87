"""Object storage: a run at a URL is written to a staging folder, which is mirrored."""
