"""The catalogue's series are seeded, and each switch for a rule still finds that rule."""

import pkgutil

import numpy as np
import pytest

from bench.forecasting import catalogue
from bench.forecasting.kinds import KINDS


def test_a_seed_gives_one_series_and_another_seed_another():
    for make in KINDS.values():
        first, again, other = (make(np.random.default_rng(x)).table for x in (0, 0, 1))
        assert first.equals(again)
        assert not first.equals(other)


@pytest.mark.parametrize("rule", catalogue.RULES)
def test_each_rules_switch_names_something(rule):
    assert pkgutil.resolve_name(f"yformer.{catalogue.RULES[rule][0]}") is not None


def test_a_rule_that_is_switched_off_stops_paying(caplog):
    caplog.set_level("WARNING", "yformer")  # so that the level is put back
    usual, without = (
        catalogue.run(None, "a short rush", "quick", [0, 1], x) for x in ("", "odd last rows")
    )
    assert usual["wql"][0] < min(usual["naive"][0], without["wql"][0])
