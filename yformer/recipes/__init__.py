"""A *recipe* builds a *network* around a *model*, which is one of the three architectures, and
trains it. It is a module with `build(design)` and `train(prepared, stages)`."""

from . import default, paper

RECIPES = {"default": default, "quick": default, "paper": paper}
