"""From settings and data to a trained network. First weights follow torch's seed."""
