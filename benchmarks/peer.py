"""What a user would chain by hand: CanICA, dual regression, SyN, ANTs' resampling and nilearn's GLM.

Usage: python benchmarks/peer.py STUDY OUTPUT LABEL...
"""

import sys
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
import pandas as pd
import syn
from nilearn.decomposition import CanICA
from nilearn.glm.first_level import FirstLevelModel
from nilearn.glm.second_level import SecondLevelModel
from nilearn.maskers import NiftiMasker

CONFOUNDS = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "white_matter", "csf"]
TR = 1.5


def confounds(run):
    return pd.read_csv(f"{str(run).split('_space-')[0]}_desc-confounds_timeseries.tsv", sep="\t")[CONFOUNDS]


def main(study: Path, out: Path, labels: list[str]) -> None:
    out.mkdir(parents=True)
    folders = [study / f"derivatives/fmriprep/sub-{label}/func" for label in labels]
    rests = [next(folder.glob("*task-rest*_bold.nii.gz")) for folder in folders]
    mask = nib.load(next(folders[0].glob("*task-rest*_mask.nii.gz")))
    cleaning = {"t_r": TR, "high_pass": 1 / 128, "standardize": "zscore_sample"}
    ica = CanICA(mask, n_components=20, random_state=0, **cleaning).fit(
        rests, confounds=list(map(confounds, rests))
    )
    masker, maps = NiftiMasker(mask, **cleaning).fit(), []
    for rest in rests:
        series = masker.transform(rest, confounds=confounds(rest))
        own = np.linalg.pinv(series @ np.linalg.pinv(ica.components_)) @ series
        maps.append(masker.inverse_transform(own).get_fdata(dtype="f4"))

    effects: dict[tuple, list] = {}
    for label, folder, own in zip(labels, folders, maps, strict=True):
        pair = [syn.prepared(m, mask.get_fdata() > 0, mask.affine, syn.BEST) for m in (own, sum(maps) - own)]
        field = syn.register(*pair, mask.affine, syn.BEST, out / label)
        for run in sorted(set(folder.glob("*_bold.nii.gz")) - set(rests)):
            reference = ants.image_read(mask.get_filename())
            warped = ants.apply_transforms(
                reference, ants.image_read(str(run)), [field], "bSpline", imagetype=3
            )
            ants.image_write(warped, str(out / run.name))
            stem = run.name.split("_space-")[0]
            events = pd.read_csv(study / f"sub-{label}/func/{stem}_events.tsv", sep="\t")
            for arm, path in (("before", run), ("after", out / run.name)):
                model = FirstLevelModel(TR, 0.5, "spm", high_pass=1 / 128, mask_img=mask, smoothing_fwhm=6)
                model.fit(path, events, confounds(run))
                for condition in events["trial_type"].unique():
                    effect = model.compute_contrast(condition, output_type="effect_size")
                    effects.setdefault((condition, arm), []).append(effect)
    for (condition, arm), images in effects.items():
        model = SecondLevelModel(mask).fit(images, design_matrix=pd.DataFrame({"mean": np.ones(len(images))}))
        model.compute_contrast(output_type="stat").to_filename(out / f"{condition}_{arm}.nii.gz")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
