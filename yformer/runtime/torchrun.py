"""What torchrun tells each of its processes. Needs no torch, so the command line can ask early."""

import os


def processes() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def leads() -> bool:
    """Tells whether this is the process that writes the results."""
    return processes() == 1 or int(os.environ.get("RANK", 0)) == 0
