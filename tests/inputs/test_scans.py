from types import SimpleNamespace

import nibabel as nib
import numpy as np

from bids_fnorm.formats.headers import read_header
from bids_fnorm.inputs.scans import Scan


def test_a_missing_volume_is_filled_at_the_steady_level(tmp_path, rng):
    values, bold = (1000 + 3 * rng.standard_normal((6, 6, 6, 120))).astype("f4"), tmp_path / "bold.nii"
    values[..., :3] *= [1.3, 1.1, 1.03]
    values[..., 70] = np.nan
    nib.save(nib.Nifti1Image(values, np.eye(4)), bold)
    scan = Scan(SimpleNamespace(bold=bold, mask=None, header=read_header(bold)))
    assert abs(np.concatenate(list(scan.chunks()), axis=3)[..., 70].mean() - 1000) < 1
