"""Other tools accept one output folder. They share a module so that it is made once."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
from fnmatch import fnmatch
from importlib.metadata import version
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np
import pytest

from bids_fnorm import __version__
from bids_fnorm.cli.main import main
from bids_fnorm.simulation.study import write_study

SPACE = "MNI152NLin2009cAsym"
MARKUP = "<script>window.ran=1</script>"
# A subject without sessions and one with, and where the oddball run of each is.
ODDBALL = {"01": "sub-01/func/sub-01_task-oddball", "05": "sub-05/ses-a/func/sub-05_ses-a_task-oddball"}


def move_into_sessions(root, subject):
    for folder in list(root.rglob(f"sub-{subject}/func")):
        for path in list(folder.iterdir()):
            session = "ses-b" if "task-nback" in path.name else "ses-a"
            moved = folder.parent / session / "func" / path.name.replace("_", f"_{session}_", 1)
            moved.parent.mkdir(parents=True, exist_ok=True)
            path.rename(moved)
        folder.rmdir()


def add_background(path):
    """Voxels that hold no data are filled in before we interpolate, which other tools do not do."""
    image = nib.load(path)
    values = np.asarray(image.dataobj)
    noise = np.random.default_rng(0).integers(295, 305, values.shape, values.dtype)
    nib.Nifti1Image(np.where(values, values, noise), image.affine, image.header).to_filename(path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    truth = write_study(tmp_path_factory.mktemp("interoperability") / "a study", subjects=6, voxel_mm=10)
    for subject in ("05", "06"):
        move_into_sessions(truth.root, subject)
    for run in ODDBALL.values():
        add_background(truth.root / f"derivatives/fmriprep/{run}_space-{SPACE}_desc-preproc_bold.nii.gz")
    people = truth.root / "participants.tsv"
    people.write_text(people.read_text().replace("patient", MARKUP))
    return truth


@pytest.fixture(scope="module")
def out(study):
    folder = study.root / "derivatives/fnorm"
    assert main([str(study.root), str(folder), "group", "--n-components", "10", "--nprocs", "1"]) == 0
    return folder


def visible_files(out):
    paths = (path.relative_to(out) for path in out.rglob("*") if path.is_file())
    return [path for path in paths if not path.parts[0].startswith(".")]


def validate(folder):
    """The validator's errors, and its summary."""
    program = Path(sysconfig.get_path("scripts")) / "bids-validator-deno"
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([program, folder, "--format", "json"], capture_output=True, env=environment)
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    return [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"], result["summary"]


def test_the_validator_finds_no_error(out):
    errors, summary = validate(out)
    assert errors == []
    assert (len(summary["subjects"]), sorted(summary["sessions"])) == (6, ["a", "b"])


def test_bidsignore_covers_only_what_bids_has_no_name_for(out, tmp_path):
    bare = shutil.copytree(out, tmp_path / "bare", ignore=shutil.ignore_patterns(".*"))
    refused = {error["location"].strip("/") for error in validate(bare)[0] if error["code"] == "NOT_INCLUDED"}
    files = visible_files(out)
    for pattern in (out / ".bidsignore").read_text().split():
        ignored = [path for path in files if any(part.match(pattern) for part in (path, *path.parents))]
        assert ignored, f"{pattern} matches nothing"
        accepted = [path for path in ignored if not refused & set(map(str, (path, *path.parents)))]
        assert accepted == [], f"{pattern} hides names that BIDS has"


def test_every_image_and_table_has_a_sidecar(out):
    data = [path for path in visible_files(out) if path.name.endswith((".nii.gz", ".tsv"))]
    assert len(data) > 100
    for path in data:
        sidecar = out / path.with_name(path.name.split(".")[0] + ".json")
        assert json.loads(sidecar.read_text(), parse_constant=pytest.fail), path


def test_sources_are_bids_uris_that_resolve(out):
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    roots = {name: out / unquote(urlparse(link).path) for name, link in links.items()} | {"": out}
    for path in visible_files(out):
        if path.suffix == ".json" and path.parts[0] != "logs":
            sidecar = json.loads((out / path).read_text())
            if path.name.startswith("sub-") and not path.name.endswith("_quality.json"):
                assert sidecar.get("Sources"), path
            for uri in filter(None, [*sidecar.get("Sources", []), sidecar.get("SpatialReference")]):
                scheme, link, relative = uri.split(":", 2)
                assert scheme == "bids" and not relative.startswith("/"), (path, uri)
                assert (roots[link] / relative).is_file(), (path, uri)


def test_the_dataset_records_versions_and_settings(out):
    description = json.loads((out / "dataset_description.json").read_text())
    (made,) = description["GeneratedBy"]
    assert (description["DatasetType"], made["Name"]) == ("derivative", "bids-fnorm")
    assert made["Version"] == __version__
    assert {"numpy", "scipy", "numba"} <= made["Libraries"].keys()
    assert made["Libraries"] == {name: version(name) for name in made["Libraries"]}
    given_and_default = {"n_components": 10, "method": "diffeo", "smoothing_fwhm": 6, "random_seed": 0}
    assert given_and_default.items() <= made["Settings"].items()


def test_pybids_indexes_it(study, out):
    from bids import BIDSLayout

    layout = BIDSLayout(study.root, derivatives=out)
    runs = layout.get(scope="derivatives", space="fnorm", suffix="bold", extension=".nii.gz")
    assert len(runs) == 12
    assert {(run.get_metadata()["RepetitionTime"], run.get_metadata()["StartTime"]) for run in runs} == {
        (2, 1)
    }
    assert {run.entities.get("session") for run in runs} == {None, "a", "b"}
    assert len(layout.get(scope="derivatives", to="fnorm", suffix="xfm", extension=".nii.gz")) == 6


@pytest.mark.parametrize("subject", ODDBALL)
def test_nilearn_fits_a_model_from_it_and_gets_our_map(study, out, subject):
    from nilearn.glm.first_level import first_level_from_bids

    (model,), (runs,), (events,), (confounds,) = first_level_from_bids(
        study.root,
        "oddball",
        "fnorm",
        sub_labels=[subject],
        derivatives_folder="derivatives/fnorm",
        mask_img="derivatives",
        slice_time_ref=None,
        hrf_model="spm",
        smoothing_fwhm=6,
        confounds_strategy=("motion", "wm_csf"),
        confounds_motion="basic",
    )
    assert [Path(run) for run in runs] == [out / f"{ODDBALL[subject]}_space-fnorm_desc-preproc_bold.nii.gz"]
    assert (model.t_r, model.slice_time_ref) == (2, 0.5)
    model.fit(runs, events, confounds, sample_masks=[np.arange(2, 100)])  # without the non-steady volumes
    theirs = model.compute_contrast("target").get_fdata()
    ours = (
        out
        / f"sub-{subject}/func/sub-{subject}_task-oddball_contrast-target_desc-after_stat-z_statmap.nii.gz"
    )
    brain = study.mask & (theirs != 0)
    assert np.corrcoef(theirs[brain], nib.load(ours).get_fdata()[brain])[0, 1] > 0.9


@pytest.mark.parametrize("subject", ODDBALL)
def test_nitransforms_reads_the_transforms_and_gets_our_image(study, out, subject):
    from nitransforms.nonlinear import DenseFieldTransform
    from nitransforms.resampling import apply

    def transform(source, target):
        path = out / f"sub-{subject}/func/sub-{subject}_from-{source}_to-{target}_mode-image_xfm.nii.gz"
        return DenseFieldTransform.from_filename(path, fmt="itk")

    def volume(folder, space):
        image = nib.load(folder / f"{ODDBALL[subject]}_space-{space}_desc-preproc_bold.nii.gz")
        return nib.Nifti1Image(np.asarray(image.dataobj[..., 10], np.float32), image.affine)

    source, ours = volume(out.parent / "fmriprep", SPACE), volume(out, "fnorm").get_fdata()
    forward, back = transform(SPACE, "fnorm"), transform("fnorm", SPACE)
    core = np.pad(study.mask[2:-2, 2:-2, 2:-2], 2)  # tools differ in what lies beyond the grid
    theirs = apply(forward, source, reference=source, order=3).get_fdata()
    assert np.abs(source.get_fdata() - ours)[core].max() > 50
    np.testing.assert_allclose(theirs[core], ours[core], rtol=1e-4)

    points = study.grid.world(np.argwhere(core))
    there = forward.map(points)
    assert np.linalg.norm(back.map(there) - points) < 0.05 * np.linalg.norm(there - points)


def test_the_manual_names_every_file_and_no_other(out):
    page = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
    for heading, folder in (("A subject", "sub-01"), ("The template", "tpl-fnorm"), ("The group", "group")):
        rows = re.findall(r"^\| (`.*?) \|", page.split(f"## {heading}\n")[1].split("\n## ")[0], re.MULTILINE)
        listed = [name for row in rows for name in re.findall(r"`([^`]*\.[a-z.]+)`", row)]
        patterns = [re.sub(r"<\w+>|(?<=-)[XC](?=_)|_run-1", "*", name) for name in listed]
        paths = (out / folder).rglob("*.*") if folder == "sub-01" else (out / folder).glob("*.*")
        found = {re.sub(r"^sub-01_(ses-[^_]+_)?", "", path.name) for path in paths}
        sidecars = {name.split(".")[0] + ".json" for name in found if not name.endswith(".json")}
        assert [name for name in found - sidecars if not any(fnmatch(name, one) for one in patterns)] == []
        assert [one for one in patterns if not any(fnmatch(name, one) for name in found)] == []
