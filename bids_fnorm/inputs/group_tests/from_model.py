"""The tests that the Dataset nodes of a Stats Model ask for."""

from collections.abc import Iterator

from bids_fnorm.inputs.group_tests.planned import Offer, Outcome
from bids_fnorm.inputs.participants import GroupDesign


def model_tests(design: GroupDesign, offer: Offer) -> Iterator[Outcome]:
    """None: the only Dataset node that is read repeats the test of everyone."""
    yield from ()
