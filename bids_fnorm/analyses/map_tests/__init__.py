"""A group test of maps with its inference: the images, the cluster table and the wording."""

from bids_fnorm.analyses.map_tests.files import TEST_COLUMNS, Inference, write_test
from bids_fnorm.analyses.map_tests.wording import inference_wording

__all__ = ["TEST_COLUMNS", "Inference", "inference_wording", "write_test"]
