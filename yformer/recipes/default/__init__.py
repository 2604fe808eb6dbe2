"""The default and quick recipes: a pool of members, each of which makes a forecast of its own.

`recipe` runs the stages, and `choosing` sets the shares. A member has a file for its forecast, and
one that sets it up for the data. A saved model depends on the constants in every file that a
forecast runs through, so changing one of those changes the saved format.
"""

from .recipe import build, train

__all__ = ["build", "train"]
