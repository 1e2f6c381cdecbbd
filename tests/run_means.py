"""A t contrast over unnamed runs, by the two calls that make a subject's maps."""

from types import SimpleNamespace

from bids_fnorm.statistics.estimates import Mean, maps_of, weigh


def weighting(fits, weights):
    named = {str(position): fit for position, fit in enumerate(fits)}
    return weigh(Mean(tuple(named), (weights,)), named)


def contrast(fits, weights):
    """The maps by their stat, with the runs' ``shares`` by position."""
    found = weighting(fits, weights)
    return SimpleNamespace(**maps_of(found, fits), shares=found.shares)
