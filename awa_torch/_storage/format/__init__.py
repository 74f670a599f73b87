"""What a run's folder holds, file by file."""
