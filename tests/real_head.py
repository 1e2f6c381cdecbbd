"""One real run of faces and places, normalized through its T1w image and from the EPI alone."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from nilearn.glm.first_level import FirstLevelModel

from bids_fnorm.anatomy.standard_brain import BUNDLED_SPACE, load_standard
from bids_fnorm.formats.images import read_image
from bids_fnorm.grid import voxel_centres
from bids_fnorm.preprocessing.series import corrected, realign
from bids_fnorm.preprocessing.subject import T1W, place_subject
from bids_fnorm.preprocessing.volume import Volume

PLACE_AREA = np.array([[27.0, -48.0, -6.0]])


def places_minus_faces(series, realigned, events):
    """Nilearn's z map on the run's own grid, so that the routes differ only by where they put it."""
    grid, head = realigned.mean.grid, realigned.mean.foreground()
    series = series.copy()
    series[head] = corrected(series, realigned, voxel_centres(grid)[head])[0].T
    mask, run = (nib.Nifti1Image(values, grid.affine) for values in (head.astype("u1"), series))
    model = FirstLevelModel(t_r=2, smoothing_fwhm=6, mask_img=mask, noise_model="ols")
    z = model.fit(run, events[["onset", "duration", "trial_type"]]).compute_contrast(
        "scene + house - 2 * face"
    )
    return Volume(z.get_fdata(dtype="f4"), grid)


def measure(root):
    """A row for each route. Agreement is with the T1w route, within the brain that both have in view."""
    series, grid = read_image(root / "sub-01/func/sub-01_task-oneback_bold.nii.gz")
    events = pd.read_csv(root / "sub-01/func/sub-01_task-oneback_events.tsv", sep="\t")
    t1w, standard = (
        Volume(*read_image(root / "sub-01/anat/sub-01_T1w.nii.gz")),
        load_standard(BUNDLED_SPACE).at(3),
    )
    realigned = realign(series, grid)
    z, points = places_minus_faces(series, realigned, events), voxel_centres(standard.grid)[standard.mask]
    placed = {
        route: place_subject({"run": realigned.mean}, "run", image, standard)
        for route, image in (("T1w", t1w), ("EPI", None))
    }
    assert not any(one.failure for one in placed.values())
    mapped = {route: one.transforms["run"].map(points) for route, one in placed.items()}
    to_t1w = placed["T1w"].transforms[T1W].affine @ np.linalg.inv(placed["T1w"].transforms["run"].affine)
    seen = z.covers(mapped["T1w"]) & z.covers(mapped["EPI"])
    right_ventral = (points[:, 0] > 0) & (points[:, 1] > -70) & (points[:, 2] < 5)
    rows = {}
    for route, own in mapped.items():
        anatomy, apart = (
            t1w.blurred(3).at(apply_affine(to_t1w, own)),
            np.linalg.norm(own - mapped["T1w"], axis=1),
        )
        # The area has several peaks of nearly one height, and rounding decides which is the highest.
        ventral = z.at(own[right_ventral])
        at_place = z.at(placed[route].transforms["run"].map(PLACE_AREA))[0]
        rows[route] = {
            "of_peak": at_place / ventral.max(),
            "centre": points[right_ventral][ventral > 0.7 * ventral.max()].mean(axis=0),
            "z_r": np.corrcoef(z.at(own[seen]), z.at(mapped["T1w"][seen]))[0, 1],
            "t1w_r": np.corrcoef(anatomy[seen], standard.t1w[standard.mask][seen])[0, 1],
            "rms_mm": np.sqrt(np.mean(apart[seen] ** 2)),
            "worst_percent_mm": np.percentile(apart[seen], 99),
            "in_view": z.covers(own).mean(),
        }
    return pd.DataFrame(rows).T
