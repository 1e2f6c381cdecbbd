"""The steps of container/test.sh that run inside the image. The first argument names one."""

import json
import os
import platform
import pwd
import sys
from pathlib import Path


def prepare() -> None:
    from bids_fnorm.simulation.study import write_study

    write_study(Path("/data/bids"), subjects=6, voxel_mm=10)


def confined() -> None:
    """The test is as strict as it says."""
    assert os.getuid() not in [user.pw_uid for user in pwd.getpwall()], "the image knows this user"
    assert not os.access(os.environ.get("HOME", "/"), os.W_OK), "there is a home"
    for folder in ("/", sys.prefix, "/data"):
        assert os.statvfs(folder).f_flag & os.ST_RDONLY, f"{folder} is not read-only"
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert not routes, "there is a network"


def results() -> None:
    out = Path("/out")
    summary = json.loads((out / "group/summary.json").read_text())
    assert len(summary["subjects"]) == 6 and summary["verdict"] == "improved", summary
    assert len(list(out.glob("sub-*/func/*_space-fnorm_desc-preproc_bold.nii.gz"))) == 12
    assert len(list(out.glob("*.html"))) == 7


def extras(templateflow: str) -> None:
    """Dask loads, as does ANTs on x86-64, and this user can read the template for raw runs."""
    import distributed  # noqa: F401

    from bids_fnorm.anatomy.standard_brain import BUNDLED_SPACE, choose_space, load_standard

    space = choose_space(None)
    assert (space == BUNDLED_SPACE) == (templateflow == "skip"), space
    t1w = load_standard(space).t1w
    assert t1w.max() > 0
    if platform.machine() == "x86_64":
        import ants

        assert ants.smooth_image(ants.from_numpy(t1w), 2).max() > 0


{step.__name__: step for step in (prepare, confined, results, extras)}[sys.argv[1]](*sys.argv[2:])
