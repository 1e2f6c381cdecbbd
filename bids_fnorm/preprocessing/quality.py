"""Whether a registration to the standard brain can be believed."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.preprocessing.alignment import Normalization
from bids_fnorm.preprocessing.standard import StandardBrain
from bids_fnorm.preprocessing.volume import Volume, grown
from bids_fnorm.smoothing import smooth_within

LEAST_LIKENESS = 0.5
DOUBTFUL_LIKENESS = 0.7
# A slab cannot find its own place in the template, but it can follow an image that has.
LEAST_COVERAGE, LEAST_FOLLOWING_COVERAGE = 0.5, 0.25
MOST_TURN_DEGREES = 60.0
SCALE_RANGE = (0.65, 1.35)

_RIM_MM = 6.0
_DETAIL_FWHM_MM = (6.0, 24.0)


@dataclass(frozen=True)
class Fit:
    """How one image sits on the standard brain.

    ``likeness`` is the correlation of their detail, and ``coverage`` the share of the brain in view.
    ``turn_degrees`` and the scales are the affine's. ``least_jacobian`` is the warp's, within the brain.
    """

    likeness: float
    coverage: float
    turn_degrees: float
    least_scale: float
    most_scale: float
    least_jacobian: float

    def fault(self, least_coverage: float) -> str | None:
        """Why the registration has failed, if it has."""
        if self.coverage < least_coverage:
            return f"it covers {self.coverage:.0%} of the brain, and {least_coverage:.0%} is needed"
        if self.likeness < LEAST_LIKENESS:
            return f"its likeness to the template is {self.likeness:.2f}, and {LEAST_LIKENESS} is needed"
        if self.turn_degrees > MOST_TURN_DEGREES:
            return (
                f"it fits only when turned by {self.turn_degrees:.0f} degrees: check its header's orientation"
            )
        if self.least_scale < SCALE_RANGE[0] or self.most_scale > SCALE_RANGE[1]:
            sizes = f"{self.least_scale:.2f} to {self.most_scale:.2f}"
            return f"the head would be {sizes} times the template's size: check its header's voxel size"
        return "the warp folds" if self.least_jacobian <= 0 else None


def assess(image: Volume, found: Normalization, standard: StandardBrain, picture: np.ndarray) -> Fit:
    """Judge how ``image`` was ``found`` to lie on ``picture`` (X, Y, Z), the standard brain in its contrast.

    Likeness is taken after the affine alone, since a warp can make almost anything look alike.
    """
    points = apply_affine(found.affine, voxel_centres(standard.grid))
    seen = image.covers(points)
    region = grown(standard.mask, standard.grid, max(_RIM_MM, standard.grid.voxel_mm.min())) & seen
    pair = np.column_stack([image.at(points[region]), picture[region]])
    left, scales, right = np.linalg.svd(found.affine[:3, :3])
    return Fit(
        likeness=_likeness(pair, region, standard.grid),
        coverage=float(seen[standard.mask].mean()),
        turn_degrees=float(np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))),
        least_scale=float(scales.min()),
        most_scale=float(scales.max()),
        least_jacobian=float(found.warp.jacobian()[standard.mask].min()),
    )


def _likeness(pair: np.ndarray, region: np.ndarray, grid: Grid) -> float:
    """The correlation of two images' values (V, 2) in ``region``, without their noise and shading."""
    if len(pair) < 2:
        return 0.0
    fine, broad = (smooth_within(pair, region, fwhm, grid.voxel_mm) for fwhm in _DETAIL_FWHM_MM)
    products = np.cov((fine - broad).T)
    return float(products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-12))
