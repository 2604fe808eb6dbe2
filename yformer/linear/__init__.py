"""Ridge regressions: the baseline to beat, and the default recipe's linear part."""

from .. import stored

__getattr__ = stored.finder(__name__)
