"""The figures of a subject's page against planted truth, read back from what the page embeds."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from planted_subject import BLOB_MM, GRIDS, SHIFT_MM, blob, course, plant, rows_of

from bids_fnorm.formats.images import write_image
from bids_fnorm.grid import voxel_centres
from bids_fnorm.outputs import names
from bids_fnorm.registration.resample import resample
from bids_fnorm.registration.warp import Warp
from bids_fnorm.report.subject import bent_grid, contrasts, networks, runs
from bids_fnorm.report.subject.brain import read_brain


def pictures(html):
    found = re.findall(r'src="data:image/\w+;base64,([^"]+)"', html)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(one))), float) for one in found]


def paths(html):
    """Each SVG path, as its lines (P, 2) in pixels."""
    return [
        [np.array(line.split(), float).reshape(-1, 2) for line in path.split("M")[1:]]
        for path in re.findall(r'<path (?:class="trace" )?d="([^"]*)"', html)
    ]


def in_mm(pixels, plane):
    """The page's own claim: the edges are as marked, up is up, and pixels are square."""
    corner, step = plane.points[0, 0, plane.axes], np.linalg.norm(np.diff(plane.points[0, :2], axis=0))
    return corner + (pixels - 0.5) * [step, -step]


def centre_mm(picture, plane, sign=1):
    """Of what is warm in a picture, or with a ``sign`` of -1 cool."""
    rows, columns = np.nonzero(sign * (picture[..., 0] - picture[..., 2]) > 80)
    return in_mm((np.array([columns.mean(), rows.mean()]) + 0.5) * plane.size[0] / picture.shape[1], plane)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_flicker_carries_a_misplaced_network_into_the_groups_outline(tmp_path, grid):
    template, warp = plant(tmp_path, grid)
    brain = read_brain([], template.mask, warp)
    html = networks.build(tmp_path, "01", brain, template).blocks[0].html
    plane = brain.plane(2, 0)
    assert re.findall(r'<img data-arm="(\w+)"', html) == ["before", "after"]
    assert float(re.search(r"z = (-?\d+)", html)[1]) == pytest.approx(BLOB_MM[2], abs=3)
    (before, after), ((outline,),) = pictures(html), paths(html)
    assert centre_mm(before, plane) == pytest.approx((BLOB_MM + SHIFT_MM)[:2], abs=1)
    assert centre_mm(after, plane) == pytest.approx(BLOB_MM[:2], abs=1)
    middle = (outline.min(axis=0) + outline.max(axis=0)) / 2
    assert in_mm(middle, plane) == pytest.approx(BLOB_MM[:2], abs=1)
    # The network is left and in front, whatever the plane claims.
    assert (middle < 0.4 * np.array(plane.size)).all()
    assert re.findall(r'class="side">(.)', html) == ["L", "R"]


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_grid_moves_as_the_brain_does(tmp_path, grid):
    template, _ = plant(tmp_path, grid)
    # What lay at p is afterwards at 1.25 p + moved.
    moved, points = np.array([2.0, -3.0, 4.0]), voxel_centres(grid)
    warp = Warp(grid, ((points - moved) / 1.25 - points).astype(np.float32))
    write_image(names.jacobian(tmp_path, "01"), warp.jacobian(), grid)
    warped = resample(blob(grid, np.array([-20.0, 10, 0])), grid, grid, warp)
    assert np.average(points, (0, 1, 2), warped) == pytest.approx([-23, 9.5, 4], abs=0.3)

    brain = read_brain([], template.mask, warp)
    html = bent_grid.build(tmp_path, "01", brain, folds=False).blocks[0].html
    cuts = ["xyz".index(letter) for letter in re.findall(r"volume at ([xyz]) =", html)]
    assert set(cuts) == {0, 1, 2}
    for axis, lines, picture in zip(cuts, paths(html), pictures(html), strict=True):
        plane = brain.plane(axis, 0)
        assert len(lines) > 10
        for line in lines:
            straight = (in_mm(line, plane) - moved[plane.axes]) / 1.25 / bent_grid.SPACING_MM
            assert np.abs(straight - straight.round()).max(axis=0).min() < 0.02
        red, _, blue = picture[picture.shape[0] // 2, picture.shape[1] // 2]
        assert blue > red + 80, "blue is enlarged"


def write_maps(out, grid, task, name, before, after, signed=True):
    z = {arm: names.first_level(out, "01", task, name, arm, "z") for arm in names.ARMS}
    for path, volume in zip(z.values(), (before, after), strict=True):
        write_image(path, volume, grid)
    return contrasts.ContrastMaps(task, name, z, signed)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_each_arms_map_is_in_its_place_in_three_planes(tmp_path, grid):
    template, warp = plant(tmp_path, grid)
    brain, places = read_brain([], template.mask, warp), [BLOB_MM + SHIFT_MM / 2, BLOB_MM]
    maps = write_maps(tmp_path, grid, "a", "go", 7 * blob(grid, places[0]), 7 * blob(grid, places[1]))
    html = contrasts.build([maps], brain).blocks[0].html
    assert "(left)" in html and "".join(re.findall(r'class="side">(.)', html)) == "PALRLR" * 2
    shown = pictures(html)
    assert len(shown) == 6
    for index, picture in enumerate(shown):
        plane = brain.plane(index % 3, 0)
        assert centre_mm(picture, plane) == pytest.approx(places[index // 3][plane.axes], abs=1)


def test_negative_z_is_blue_unless_it_is_of_an_f_test(tmp_path):
    template, warp = plant(tmp_path, grid := GRIDS["RAS"])
    brain, z = read_brain([], template.mask, warp), -7 * blob(grid, BLOB_MM)
    t, f = (
        contrasts.build([write_maps(tmp_path, grid, "a", "go", z, z, signed)], brain).blocks[0].html
        for signed in (True, False)
    )
    assert centre_mm(pictures(t)[2], brain.plane(2, 0), -1) == pytest.approx(BLOB_MM[:2], abs=1)
    assert f"z {z.min():.1f} to {z.max():.1f}; passing voxels: {(z < -3.1).sum()}<" in t
    assert max(np.ptp(picture, axis=2).max() for picture in pictures(f)) < 10


def test_a_hundred_contrasts_are_capped_without_hiding_a_task(tmp_path):
    template, warp = plant(tmp_path, grid := GRIDS["RAS"])
    one = write_maps(tmp_path, grid, "z", "only", blob(grid, BLOB_MM), blob(grid, BLOB_MM))
    maps = [*(contrasts.ContrastMaps("a", f"c{n}", one.z) for n in range(99)), one]
    lacking = contrasts.ContrastMaps("a", "absent", {})
    warning, figure = contrasts.build([*maps, lacking], read_brain([], template.mask, warp)).blocks
    assert re.findall("<h3>(.*?)</h3>", figure.html) == [*(f"a: c{n}" for n in range(7)), "z: only"]
    assert "8 of the 100 contrasts" in figure.caption and "a: absent" in warning.text


def test_more_networks_than_are_drawn_keep_their_own_names(tmp_path):
    template, warp = plant(tmp_path, GRIDS["RAS"], count=15, unchosen=[0])
    figure = networks.build(tmp_path, "01", read_brain([], template.mask, warp), template).blocks[0]
    assert re.findall(r'alt="Network (\d+) .*? before', figure.html) == [str(n) for n in range(2, 14)]
    assert "first 12 of the 14" in figure.caption


def test_a_run_shows_its_jolt_its_censoring_and_its_design_at_the_same_volumes():
    run = course()
    html = runs.build(rows_of(1), lambda _: run).blocks[-1].html
    ((trace,),) = paths(html)
    assert trace[trace[:, 1].argmin(), 0] == 20.5
    bands = set(re.findall(r'<rect class="(\w+)" x="(\d+)" width="(\d+)"', html))
    assert bands == {("unsteady", "0", "2"), ("censored", "20", "2")}
    assert "2 of 60 volumes censored; largest FD 1.50 mm" in html
    task, nuisance = (1 - picture / 255 for picture in pictures(html))
    assert task == pytest.approx(run.design[list(run.of_interest)].T.to_numpy(), abs=0.01)
    assert np.corrcoef(nuisance[0, 2:], run.design["drift"][2:])[0, 1] > 0.999 and nuisance[1].min() == 1


def test_of_forty_runs_the_worst_are_drawn_and_all_are_listed():
    rows, asked = rows_of(40).assign(censored=np.arange(40) / 100), []
    table, figure = runs.build(rows, lambda name: asked.append(name) or course()).blocks
    assert asked == rows["name"].tail(runs.MOST_RUNS).tolist()
    assert len(table.frame) == 40 and "Of the 40 runs, the 16" in figure.caption


def test_a_run_without_motion_or_a_model_says_so():
    bare = runs.RunCourse(None, None, np.ones(9, bool), np.ones(9, bool), 2.0)
    figure = runs.build(rows_of(1), lambda _: bare).blocks[-1]
    assert "motion was not measured" in figure.html and "design" not in figure.caption


def test_a_mean_of_denoised_runs_is_not_taken_for_anatomy(tmp_path, rng):
    template, warp = plant(tmp_path, grid := GRIDS["RAS"])
    shades = {}
    for level in (0, 100):
        write_image(path := tmp_path / "mean.nii", level + rng.standard_normal(grid.shape), grid)
        shades[level] = np.unique(read_brain([path], template.mask, warp).grey[template.mask]).size
    assert shades[0] == 1 and shades[100] > 100


def test_a_long_runs_design_loses_no_event():
    everything, onsets = np.ones(1300, bool), np.arange(5, 1300, 101)
    design = pd.DataFrame({"go": np.isin(np.arange(1300), onsets)})
    run = runs.RunCourse(None, None, everything, everything, 0.7, design, ["go"])
    ((row,),) = pictures(runs.build(rows_of(1), lambda _: run).blocks[-1].html)
    assert (np.flatnonzero(row < 200) + 0.5) / len(row) == pytest.approx(onsets / 1300, abs=0.003)
