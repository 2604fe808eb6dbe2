"""The default and quick recipes: a pool of members, each of which makes a forecast of its own.

`fit` trains the members, `choice` sets their shares, and `pool` blends their forecasts. A saved
model depends on the constants that its members' forecasts run through, so a new value for one of
those needs a field in a config, to which `pipeline/migrate.py` gives the old value.
"""

from .fit import build, train

__all__ = ["build", "train"]
