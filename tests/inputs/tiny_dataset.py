"""Builds datasets of a few voxels with nibabel and plain text, so that our own writers play no part."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from bids_fnorm.inputs.checks import check_study
from bids_fnorm.inputs.discovery import find_study
from bids_fnorm.inputs.kinds import look_at
from bids_fnorm.inputs.request import Demands, Grouping, Selection
from bids_fnorm.inputs.rules import CURRENT
from bids_fnorm.settings import Settings, part_of

MNI = "space-MNI152NLin2009cAsym"
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
EVENTS = "onset\tduration\ttrial_type\n4\t2\tgo\n20\t2\tstop\n40\t2\tgo\n"


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(sep="\t", index=False, na_rep="n/a")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def put_image(path, shape, affine=AFFINE, tr=2.0, unit="sec"):
    image = nib.Nifti1Image(np.ones(shape, np.int16), affine)
    image.header["pixdim"][4] = tr
    image.header.set_xyzt_units("mm", unit)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


def confounds_table(volumes=40):
    columns = [*MOTION, "white_matter", "csf", "global_signal"]
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 1e-3, (volumes, len(columns))), columns=columns)
    return table.assign(framewise_displacement=[np.nan, *[0.1] * (volumes - 1)])


def request(bids_dir, **options):
    """The selection and the demands of a call with these options."""
    settings = Settings(**{"bids_dir": bids_dir, "output_dir": bids_dir.parent / "out"} | options)
    grouping = part_of(settings, Grouping)
    return part_of(settings, Selection, chosen=None, rules=CURRENT), part_of(
        settings, Demands, grouping=grouping, components=settings.n_components
    )


class Tiny:
    """A raw root with ``derivatives/fmriprep``. A stem is like ``sub-01_ses-a_task-rest_run-1``."""

    def __init__(self, root, derived=None):
        self.root, self.derived = root, derived or root / "derivatives/fmriprep"
        put(root / "dataset_description.json", {"Name": "raw"})
        put(self.derived / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep"}]})

    def path(self, stem, tail, root=None):
        folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
        return Path(root or self.derived, *folders, "func", f"{stem}_{tail}")

    def bold(self, stem, space=MNI):
        return self.path(stem, f"{space}_desc-preproc_bold.nii.gz")

    def sidecar(self, stem, space=MNI):
        return self.path(stem, f"{space}_desc-preproc_bold.json")

    def mask(self, stem, space=MNI):
        return self.path(stem, f"{space}_desc-brain_mask.nii.gz")

    def confounds(self, stem):
        return self.path(stem, "desc-confounds_timeseries.tsv")

    def events(self, stem):
        return self.path(stem, "events.tsv", self.root)

    def add(self, *stems, space=MNI, volumes=40, affine=AFFINE, events=EVENTS):
        for stem in stems:
            put_image(self.bold(stem, space), (3, 4, 2, volumes), affine)
            put_image(self.mask(stem, space), (3, 4, 2), affine)
            put(self.sidecar(stem, space), {"RepetitionTime": 2})
            put(self.confounds(stem), confounds_table(volumes))
            if events and "task-rest" not in stem.lower():
                put(self.events(stem), events)
        return self

    def look(self, **options):
        return look_at(request(**{"bids_dir": self.root} | options)[0])

    def find(self, **options):
        return find_study(self.look(**options).roots, *request(**{"bids_dir": self.root} | options))

    def check(self, **options):
        return check_study(self.find(**options), *request(**{"bids_dir": self.root} | options))
