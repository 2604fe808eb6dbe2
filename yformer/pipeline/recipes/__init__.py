"""From settings and data to a network and its schedule. First weights follow torch's seed."""
