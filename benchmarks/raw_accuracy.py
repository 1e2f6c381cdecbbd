"""Measure motion correction against ANTs, and normalization against known poses."""

import argparse
import sys
import time
from collections import defaultdict
from pathlib import Path

import harness  # noqa: F401 (sets one thread)
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from printing import print_table, span

from bids_fnorm.anatomy.standard_brain import BUNDLED_SPACE, load_standard
from bids_fnorm.formats.images import read_image
from bids_fnorm.grid import Grid, voxel_centres
from bids_fnorm.preprocessing.ants_calls import without_bias
from bids_fnorm.preprocessing.motion import estimate_motion
from bids_fnorm.preprocessing.quality import assess
from bids_fnorm.preprocessing.standard import StandardBrain
from bids_fnorm.preprocessing.subject import T1W, place_subject
from bids_fnorm.preprocessing.volume import Volume

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from raw_heads import Head, motion_errors, moved_real_epi, rigid
from real_head import measure


def volume(values: np.ndarray, affine: np.ndarray) -> Volume:
    return Volume(values, Grid(values.shape, affine))


def motion_by_ants(series: np.ndarray, grid: Grid, reference: int) -> np.ndarray:
    import ants

    geometry = (tuple(grid.affine[:3, 3]), tuple(grid.voxel_mm), grid.affine[:3, :3] / grid.voxel_mm)
    images = [ants.from_numpy(series[..., t], *geometry) for t in range(series.shape[3])]
    matrices = []
    for image in images:  # the registration that ants.motion_correction runs for each volume
        found = ants.read_transform(
            ants.registration(images[reference], image, "BOLDRigid")["fwdtransforms"][0]
        )
        turn, centre = found.parameters[:9].reshape(3, 3), found.fixed_parameters
        matrices.append(from_matvec(turn, found.parameters[9:] + centre - turn @ centre))
    return np.array(matrices)


def motion(poses: int) -> None:
    series, affine, truth, centre = moved_real_epi(np.random.default_rng(1), poses)
    grid = Grid(series.shape[:3], affine)
    rows = []
    for name, estimate in (("Built in", estimate_motion), ("ANTs, `BOLDRigid`", motion_by_ants)):
        estimate(series[..., :2], grid, 0)  # imports and compiles
        start = time.process_time()
        mm, degrees = motion_errors(estimate(series, grid, 0), truth, centre)
        seconds = (time.process_time() - start) / poses
        worst = f"{mm:.2f} mm, {degrees:.2f} degrees"
        rows.append(
            {"Motion correction": name, "Worst error": worst, "CPU seconds a volume": f"{seconds:.2f}"}
        )
    print_table(rows)


def simulated_heads(standard: StandardBrain, heads: int) -> None:
    points = voxel_centres(standard.grid)[standard.mask]

    def rms(differences: np.ndarray) -> float:
        return float(np.sqrt((differences**2).sum(axis=1).mean()))

    errors = defaultdict(list)
    for seed in range(heads):
        rng = np.random.default_rng([100, seed])
        head = Head.random(rng)
        later = rigid(rng.uniform(-20, 20, 3), rng.uniform(-8, 8, 3), head.centre)
        means = {}
        for name, own in (("first", head), ("second", head.moved(later))):
            series, affine = own.bold(rng, [np.eye(4)], (64, 64, 29), (3.75, 3.75, 5))
            means[name] = volume(series[..., 0], affine)
        left = rms(head.to_standard(apply_affine(head.pose, points)) - points)
        errors["If only the true affine is undone"].append(left)
        for route, t1w in (("Through the T1w image", volume(*head.t1w(rng))), ("From the EPI alone", None)):
            placed = place_subject(means, "first", t1w, standard)
            if placed.failure:
                sys.exit(f"Head {seed} failed. {route}: {placed.failure}")
            first, second = (placed.transforms[name].map(points) for name in means)
            errors[route].append(rms(head.to_standard(first) - points))
            errors["Between two sessions"].append(rms(apply_affine(later, first) - second))
        flawed = volume(*head.flawed_epi(rng))
        seen = points[flawed.covers(apply_affine(head.pose, points))]
        found = place_subject({"flawed": flawed}, "flawed", None, standard).transforms["flawed"]
        errors["From an EPI that is cut off and has lost signal"].append(
            rms(head.to_standard(found.map(seen)) - seen)
        )
    print_table(
        {f"Normalization of {heads} simulated heads": title, "Root mean square error": f"{span(mm)} mm"}
        for title, mm in errors.items()
    )


def real_epi(standard: StandardBrain) -> None:
    """How far a real image's likeness falls when its registration is spoilt."""
    series, affine, *_ = moved_real_epi(np.random.default_rng(0), 0)
    image = volume(series[..., 0], affine)
    placed = place_subject({"slab": image}, "slab", None, standard)
    found, flat = placed.transforms["slab"], without_bias(image)
    print(f"real EPI: {placed.failure or 'accepted'}; {placed.fits['slab']}")
    for mm in (5, 10, 20):
        shifts = (found.then(from_matvec(np.eye(3), mm * axis)) for axis in np.eye(3))
        print(
            f"  {mm} mm off in x, y, z:",
            *(f"{assess(flat, s, standard, standard.epi).likeness:.2f}" for s in shifts),
        )


def real_head(standard: StandardBrain, t1w: Path, stripped: Path) -> None:
    (values, grid), (brain, _) = read_image(t1w), read_image(stripped)
    for seed in range(2):
        affine = Head.random(np.random.default_rng([200, seed])).pose @ grid.affine
        head = volume(values, affine)
        placed = place_subject({"same": head}, "same", head, standard)
        found = (
            volume((brain > 0).astype("f4"), affine).at(
                placed.transforms[T1W].map(voxel_centres(standard.grid))
            )
            > 0.5
        )
        dice = 2 * (found & standard.mask).sum() / (found.sum() + standard.mask.sum())
        print(f"real head, pose {seed}: Dice {dice:.3f}; likeness {placed.fits[T1W].likeness:.2f}")


def real_run(folder: Path) -> None:
    found = measure(folder)
    routes = {"T1w": "Through the T1w image", "EPI": "From the EPI alone"}
    measures = {
        "centre": ("Centre of the right parahippocampal place area", "({0[0]:.0f}, {0[1]:.0f}, {0[2]:.0f})"),
        "of_peak": ("Its z at (27, -48, -6), as a share of its peak", "{:.0%}"),
        "t1w_r": ("Correlation of the person's T1w image with the template", "{:.2f}"),
        "in_view": ("Share of the brain in view", "{:.0%}"),
    }
    print_table(
        {"Measure": title} | {column: form.format(found[key][route]) for route, column in routes.items()}
        for key, (title, form) in measures.items()
    )
    print(
        "The z maps correlate {z_r:.2f}. The routes place a voxel {rms_mm:.1f} mm apart, and 99% of voxels within "
        "{worst_percent_mm:.1f} mm.".format(**found.loc["EPI"])
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--head", nargs=2, type=Path, metavar=("T1W", "BRAIN"), help="a real head, with and without its skull"
    )
    parser.add_argument("--run", type=Path, metavar="DIR", help="the folder data/head of the reference data")
    parser.add_argument("--poses", type=int, default=20, help="for motion correction")
    parser.add_argument("--heads", type=int, default=3, help="simulated ones")
    options = parser.parse_args()
    motion(options.poses)
    brain = load_standard(BUNDLED_SPACE).at(3.0)
    simulated_heads(brain, options.heads)
    real_epi(brain)
    if options.head:
        real_head(brain, *options.head)
    if options.run:
        real_run(options.run)
