"""The training loop, and what it runs on, shows and leaves behind."""
