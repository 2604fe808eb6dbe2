"""The members of a pool. Each has a file or a folder, and follows the protocol in `protocol`."""

from .last_year import LastYear
from .mixture import Mixture
from .protocol import Member
from .regression import Regression
from .smoothing import Smoothing
from .trees import Trees

MEMBERS: dict[str, type[Member]] = {
    x.name: x for x in (Regression, Mixture, Smoothing, LastYear, Trees)
}
