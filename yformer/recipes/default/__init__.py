"""The default recipe: a linear forecast that a model corrects, blended with a mixture of simple
forecasts.

`recipe` runs the stages. Each member has a file for its network, and one that sets it up for the
data. Saved weights depend on the constants in the networks' files, and in `guesses`, `features` and
`levels`, so changing one changes the saved format.
"""

from .recipe import build, train

__all__ = ["build", "train"]
