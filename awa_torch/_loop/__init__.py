"""What an `Averager` needs for a plain loop: its host, the user's evaluation, and a TensorBoard log."""
