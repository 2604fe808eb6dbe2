"""A *recipe* builds a *network* around a *model*, which is one of the three architectures, and
trains it. It is a module with `build(design)` and `train(prepared, stages)`."""

from . import paper, pooled

RECIPES = {"default": pooled, "quick": pooled, "paper": paper}
