"""TemplateFlow's own tables, from the skeleton that its client ships, with stand-ins for the images."""

import os
import subprocess
import sys
import zipfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_fnorm.anatomy.atlases import load_atlas
from bids_fnorm.anatomy.installed import installed_file
from bids_fnorm.errors import MissingInputError, NoMatchError
from bids_fnorm.grid import Grid

GRID = Grid((2, 60, 1), nib.affines.from_matvec(np.diag([40.0, 2, 2]), [-20, 0, 0]))
FSL, DEFAULT = "MNI152NLin6Asym", "MNI152NLin2009cAsym"


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Fill the placeholder of an image with the labels ``left`` and ``right``."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    with zipfile.ZipFile(installed_file("templateflow", "conf/templateflow-skel.zip")) as skeleton:
        skeleton.extractall(tmp_path, [name for name in skeleton.namelist() if "_dseg." in name])

    def fill(template, name, left, right):
        (path,) = tmp_path.rglob(f"tpl-{template}_{name}_dseg.nii.gz")
        labels = np.zeros(GRID.shape, "i2")
        labels[0, : len(left), 0], labels[1, : len(right), 0] = left, right
        nib.save(nib.Nifti1Image(labels, GRID.affine), path)

    return fill


@pytest.mark.parametrize("space", [FSL, DEFAULT])
def test_harvard_oxford_names(fetch, tmp_path, space):
    fetch(space, "res-02_atlas-HOCPAL_desc-th25", range(1, 97, 2), range(2, 97, 2))
    fetch(space, "res-02_atlas-HOCPA_desc-th25", range(1, 49), range(1, 49))
    fetch(space, "res-02_atlas-HOSPA_desc-th25", range(1, 12), range(12, 22))
    names = load_atlas("HOCPAL:th25", GRID, space).names
    assert (names[1], names[2], names[96]) == (
        "Left Frontal Pole",
        "Right Frontal Pole",
        "Right Occipital Pole",
    )
    assert names[89] == "Left Heschl's Gyrus (includes H1 and H2)", "one of the rows that the table lacks"
    assert all(name.startswith("Left" if label % 2 else "Right") for label, name in names.items())
    assert load_atlas("HOCPA:th25", GRID, space).names[7] == "Precentral Gyrus"
    names = load_atlas("HOSPA", GRID, space).names
    assert (names[4], names[8], names[15]) == ("Left Thalamus", "Brainstem", "Right Thalamus")


def test_tables_with_other_columns_and_entities(fetch, tmp_path):
    fetch("NMT31Sym", "res-1_atlas-CHARM_desc-level1", [1], [1])
    assert load_atlas("CHARM", GRID, "NMT31Sym").names == {1: "Frontal_Lobe"}
    fetch(DEFAULT, "res-01_atlas-MASSP20", [1], [])
    assert load_atlas("MASSP20", GRID, DEFAULT).names == {1: "left-caudate"}
    for version in ("7n", "17n"):
        fetch("SUIT", f"atlas-Buckner2011_seg-{version}", range(1, 8), [])
    with pytest.raises(NoMatchError, match="Buckner2011:17n, Buckner2011:7n"):
        load_atlas("Buckner2011", GRID, "SUIT")
    table = pd.read_csv(tmp_path / "tpl-SUIT/tpl-SUIT_atlas-Buckner2011_seg-7n_dseg.tsv", sep="\t")
    assert list(load_atlas("Buckner2011:7n", GRID, "SUIT").names.values()) == table["name"].tolist()


def test_a_cohort_has_its_own_atlas(fetch, caplog):
    for cohort in (1, 2):
        fetch("UNCInfant", f"cohort-{cohort}_atlas-AAL", [cohort], [])
    assert load_atlas("AAL", GRID, "UNCInfant+2").names == {2: "label 2"}
    assert "1 of the 1 regions" in caplog.text
    with pytest.raises(MissingInputError, match="get RESILIENT --cohort 3 --atlas WHS"):
        load_atlas("WHS", GRID, "RESILIENT+3")


BOTH_HOMES = """
import platformdirs, platformdirs.macos, platformdirs.unix
platformdirs.PlatformDirs = platformdirs.{}
from bids_fnorm.anatomy.installed import templateflow_home
from templateflow.conf import TF_HOME
print(templateflow_home(), TF_HOME, sep="\\n")
"""


@pytest.mark.parametrize(("system", "folder"), [("macos.MacOS", "Library/Caches"), ("unix.Unix", ".cache")])
def test_the_cache_is_where_the_client_puts_it(tmp_path, system, folder):
    home = tmp_path / folder / "templateflow"
    (home / "tpl-Any").mkdir(parents=True)
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("XDG", "TEMPLATEFLOW"))
    }
    environment |= {"HOME": str(tmp_path), "TEMPLATEFLOW_AUTOUPDATE": "0"}
    said = subprocess.check_output(
        [sys.executable, "-c", BOTH_HOMES.format(system)], env=environment, text=True
    )
    assert said.splitlines()[-2:] == [str(home)] * 2
