"""The figures of docs/performance.md. Run it on an idle machine, with 40 GB of free disk."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import speed_studies as studies
from harness import Cost, command, fnorm, main, timed

PEER_SUBJECTS = 4
COHORTS = (20, 200)


def _fresh(folder):
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def _ratio(title, slow: Cost, fast: Cost):
    print(
        f"{title}: {slow.cpu / fast.cpu:.2f} CPU, {slow.wall / fast.wall:.2f} wall ({slow} against {fast})",
        flush=True,
    )


def _floor(runs, scratch):
    """Decompress every run once, and compress every task run once."""
    from isal import igzip

    for run in runs:
        with igzip.open(run) as source, igzip.open(scratch, "wb", compresslevel=1) as target:
            while block := source.read(2**20):
                if "task-rest" not in run.name:
                    target.write(block)


def _size_mb(folder):
    total = 0
    for path in folder.rglob("*"):
        with suppress(OSError):  # a working file may go at any moment
            total += path.stat().st_size * path.is_file()
    return total / 1e6


def _measured(study, out, *options) -> Cost:
    """Run a call on one process, and print what its dry run had estimated beside what it took."""
    words = [str(word) for word in (study, out, *options, "--nprocs", 1)]
    dry_run = [sys.executable, "-m", "bids_fnorm", *words, "--dry-run"]
    said = subprocess.run(dry_run, capture_output=True, text=True, check=True).stdout
    amount, unit = re.search(r"Time: about (\d+) (\w+)", said).groups()
    with ThreadPoolExecutor(1) as thread:
        call, working_mb = thread.submit(fnorm, *words), 0
        while not wait([call], timeout=2).done:
            with suppress(OSError):
                working_mb = max(working_mb, _size_mb(out / ".work"))
    cost = call.result()
    pairs = {
        "CPU s": (int(amount) * {"s": 1, "min": 60, "h": 3600}[unit], cost.cpu),
        "MB of memory": (int(re.search(r"Memory: about (\d+)", said)[1]), cost.peak_mb),
        "MB of outputs": (
            int(re.search(r"(\d+) MB of outputs", said)[1]),
            _size_mb(out) - _size_mb(out / ".work"),
        ),
        "MB of working files": (int(re.search(r"(\d+) MB of working", said)[1]), working_mb),
    }
    print(
        "  estimated / measured:",
        "; ".join(f"{a} / {b:.0f} {name}" for name, (a, b) in pairs.items()),
        flush=True,
    )
    return cost


def _over_the_floor(title, study, out):
    """Half of the floor is timed before and half after, in case the machine's speed drifts."""
    runs, scratch = sorted(study.rglob("*_bold.nii.gz")), out.with_name("floor.gz")
    first = timed(_floor, runs[::2], scratch)
    ours = _measured(study, _fresh(out), "participant")
    second = timed(_floor, runs[1::2], scratch)
    _ratio(
        f"participant {title} against its floor", ours, Cost(first.cpu + second.cpu, first.wall + second.wall)
    )


def participant(work):
    _over_the_floor("at 3 mm", studies.plain(work), work / "speed")


def no_rest(work):
    _over_the_floor("at 3 mm with no rest", studies.without_rest(work), work / "speed-no-rest")
    _fresh(work / "speed-no-rest")


def fine(work):
    _over_the_floor("at 2 mm", studies.fine(work), work / "speed-fine")
    _fresh(work / "speed-fine")


def group(work):
    study, out = studies.plain(work), _fresh(work / "speed-group")
    shutil.copytree(_normalized(work), out, copy_function=os.link)  # files are replaced, never written into
    print("group, with every analysis and its permutations:", _measured(study, out, "group"))
    print("a call with nothing to do:", fnorm(study, out, "group"))
    print("--help:", min((fnorm("--help") for _ in range(3)), key=lambda cost: cost.wall))
    _fresh(out)


def processes(work):
    out = work / "speed-processes"
    one, two = (fnorm(studies.plain(work), _fresh(out), "participant", "--nprocs", count) for count in (1, 2))
    _ratio("one process against two", one, two)
    _fresh(out)


def peer(work):
    """The peer makes no permutations, so neither do we."""
    study, labels = studies.plain(work), [f"{n:02d}" for n in range(1, PEER_SUBJECTS + 1)]
    options = (
        "--participant-label",
        *labels,
        "--template-label",
        *labels,
        "--analyses",
        "glm",
        "--permutations",
        0,
    )
    ours = _measured(study, _fresh(work / "speed-few"), "group", *options)
    theirs = command(
        sys.executable, Path(__file__).with_name("peer.py"), study, _fresh(work / "peer"), *labels
    )
    _ratio(f"the peer against both levels, {PEER_SUBJECTS} subjects", theirs, ours)


def one_warp(work):
    import nibabel as nib
    import syn

    from bids_fnorm import Grid, align_maps

    out = _normalized(work)
    image = nib.load(out / "sub-01/func/sub-01_desc-networks_components.nii.gz")
    maps, grid = image.get_fdata(dtype="f4"), Grid(image.shape[:3], image.affine)
    target = nib.load(out / "tpl-fnorm/tpl-fnorm_desc-template_components.nii.gz").get_fdata(dtype="f4")
    mask = nib.load(out / "tpl-fnorm/tpl-fnorm_desc-brain_mask.nii.gz").get_fdata() > 0
    align_maps(maps, target, mask, grid)  # loads the compiled code
    pair = [syn.prepared(volumes, mask, grid.affine, syn.BEST) for volumes in (maps, target)]
    theirs = timed(syn.register, *pair, grid.affine, syn.BEST, work / "syn")
    _ratio(
        f"SyN against one {maps.shape[3]}-channel warp", theirs, timed(align_maps, maps, target, mask, grid)
    )


def one_run(work):
    import nibabel as nib
    import numpy as np
    from scipy import ndimage

    from bids_fnorm import apply_transform

    run = next(studies.plain(work).rglob("sub-01_task-oddball*_bold.nii.gz"))
    transform = next(_normalized(work).glob("sub-01/func/*_to-fnorm_*.nii.gz"))

    def by_hand():
        image, field = nib.load(run), nib.load(transform).get_fdata()[..., 0, :] * [-1, -1, 1]
        at = np.indices(image.shape[:3]) + np.moveaxis(field @ np.linalg.inv(image.affine[:3, :3]).T, -1, 0)
        volumes = [ndimage.map_coordinates(volume.T, at, order=3) for volume in image.get_fdata(dtype="f4").T]
        nib.save(nib.Nifti1Image(np.stack(volumes, -1), image.affine), work / "warped.nii.gz")

    apply_transform(run, transform, work / "warped.nii.gz")  # loads the compiled code
    ours = timed(apply_transform, run, transform, work / "warped.nii.gz")
    _ratio("nibabel and scipy against warping a run", timed(by_hand), ours)
    _ratio("warping a run against its floor", ours, timed(_floor, [run], work / "floor.gz"))


def long_run(work):
    """A new subject with a rest run and a task run, each of 1200 volumes at 2 mm."""
    study, out = studies.long(work), _fresh(work / "long-out")
    print(
        "participant with the long runs:",
        _measured(study, out, "participant", "--template", _normalized(work)),
    )
    run, transform = (
        next(study.rglob("*oddball*_bold.nii.gz")),
        next(out.glob("sub-01/func/*_to-fnorm_*.nii.gz")),
    )
    apply = Path(sys.executable).with_name("bids-fnorm-apply")
    print("bids-fnorm-apply on one:", command(apply, run, transform, out / "warped.nii.gz"))
    _fresh(study), _fresh(out)


def scale(work):
    """Every group step, with permutations. One task's contrasts are the joint ICA's features."""
    from bids_fnorm.simulation.study import write_study

    costs, options = {}, ("--task", "oddball", "--no-warped-runs", "--nprocs", 1)
    for subjects in COHORTS:
        study, out = _fresh(work / f"scale{subjects}"), _fresh(work / f"scale{subjects}-out")
        write_study(study, subjects=subjects, voxel_mm=10)
        for level in ("participant1", "group1", "participant2"):
            costs[subjects, level] = fnorm(study, out, level, *options)
        costs[subjects, "group2"] = _measured(study, out, "group2")
        print(f"group.html for {subjects} subjects: {(out / 'group.html').stat().st_size / 1e6:.1f} MB")
    few, many = COHORTS
    for level in ("group1", "group2"):
        _ratio(f"{level}, {many} against {few} subjects", costs[many, level], costs[few, level])


def compiled(work):
    """The first call after installing compiles the kernels, and the smoothing's for each voxel size."""
    import numpy as np

    from bids_fnorm.simulation.study import write_study
    from bids_fnorm.smoothing import smooth_within

    write_study(_fresh(work / "tiny"), subjects=4, voxel_mm=12)
    print(
        "a first, tiny call:", fnorm(work / "tiny", _fresh(work / "tiny-out"), "participant", "--nprocs", 1)
    )
    for voxel_mm in (2, 3):
        smooth_within(np.ones((1, 1)), np.ones((1, 1, 1), bool), 6, np.full(3, voxel_mm))


def _normalized(work):
    fnorm(studies.plain(work), work / "speed", "participant")
    return work / "speed"


PARTS = {
    "compiled": compiled,
    "participant": participant,
    "no-rest": no_rest,
    "fine": fine,
    "group": group,
    "processes": processes,
    "warp": one_warp,
    "run": one_run,
    "peer": peer,
    "long": long_run,
    "scale": scale,
}

if __name__ == "__main__":
    main(__doc__, PARTS)
