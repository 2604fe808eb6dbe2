"""The training loop. It knows a network only as a `Network`, and no recipe."""
