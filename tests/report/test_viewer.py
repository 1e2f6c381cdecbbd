"""The viewer in a browser, on contrast maps with a planted rise on the left and a fall on the right."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation
from studies import call
from viewing import (
    LAPTOP,
    PHONE,
    choose,
    coloured,
    crosshair,
    pixels,
    readings,
    ready,
    rows,
    type_in,
    value_in,
)

from bids_fnorm.formats.files import write_json
from bids_fnorm.formats.result_tables import write_table
from bids_fnorm.outputs import names
from bids_fnorm.report import group
from bids_fnorm.report.viewer import contents
from bids_fnorm.workflow.stages.analyze import _write_report

RISE_MM, FALL_MM = np.array([-40, -22, 54]), np.array([38, -78, 6])
AXES = {
    "LAS": np.diag([-1, 1, 1]),
    "permuted": np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
    "oblique": Rotation.from_euler("xz", [14, 9], degrees=True).as_matrix(),
}
T_MAP = "group/task-pain_contrast-con0001_desc-before_stat-t_statmap.nii.gz"
PLANTED, NULL = "pain: con0001, everyone", "pain: con0002, everyone"


def analysed(folder, axes, *options):
    shape, rng = np.array([22, 24, 23]), np.random.default_rng(0)
    affine = nib.affines.from_matvec(8.0 * axes, [0.3, -18.3, 10.3] - 8.0 * axes @ (shape // 2))
    points = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    rise, fall = (np.exp(-np.square(points - peak).sum(axis=3) / 250) for peak in (RISE_MM, FALL_MM))
    inside = np.square((points - [0, -18, 10]) / [74, 88, 76]).sum(axis=3) < 1
    for subject in range(1, 13):
        for number, signal in enumerate([6 * rise - 4 * fall, 0], 1):
            path = folder / f"maps/sub-{subject:02d}/pain/con_000{number}.nii"
            path.parent.mkdir(parents=True, exist_ok=True)
            nib.save(nib.Nifti1Image(((signal + rng.normal(size=shape)) * inside).astype("f4"), affine), path)
    assert call(folder / "maps", folder / "out", "group", "--permutations", 100, *options) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("viewer"), AXES["LAS"], "--analyses", "glm")


@pytest.mark.parametrize("axes", AXES)
def test_values_and_sides_are_true_in_any_orientation(visit, out, tmp_path, axes, rng):
    out = out if axes == "LAS" else analysed(tmp_path, AXES[axes], "--analyses", "glm")
    page = ready(visit(out / "group.html"))
    assert abs(value_in(out / T_MAP, crosshair(page))) == np.abs(nib.load(out / T_MAP).get_fdata()).max()
    for point in [FALL_MM, *(rng.integers(-35, 35, (5, 3)) + np.array([0, -18, 10])), RISE_MM]:
        type_in(page, point)
        assert readings(page)[0].startswith(f"t = {value_in(out / T_MAP, point):z.1f}, ")
    assert page.inner_text("#region") in ("Postcentral_L", "Precentral_L")

    # Each picture is (rows, columns), with the front or the top up; the sagittal one has the front on the right.
    for point, sign, corners in [
        (RISE_MM, 0, ("top", "top left", "left")),
        (FALL_MM, 1, ("left", "right", "bottom right")),
    ]:
        type_in(page, point)
        for canvas, corner in zip(page.locator(".layer canvas").all(), corners, strict=True):
            where = coloured(canvas)[sign]
            down, across = np.argwhere(where).mean(axis=0) / where.shape
            sides = {"top": down < 0.35, "bottom": down > 0.65, "left": across < 0.35, "right": across > 0.65}
            assert {side for side, holds in sides.items() if holds} == set(corner.split())


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_a_row_of_the_cluster_table_moves_the_crosshair(visit, out, width):
    page = ready(visit(out / "group.html", width))
    clusters = pd.read_csv(out / T_MAP.replace("stat-t_statmap.nii.gz", "clusters.tsv"), sep="\t")
    assert set(clusters["sign"]) == {"positive", "negative"}
    assert len(rows(page.locator(".beside table"))) == len(clusters)
    tops = clusters.query("peak == 1").groupby("sign").head(1)
    for (_, peak), act in zip(tops.iterrows(), ["press", "tap" if width == PHONE else "click"], strict=True):
        row = page.locator(f".beside tbody tr:has(td:first-child:text-is('{peak['cluster']}'))")
        type_in(page, [0, 0, 0])
        getattr(row, act)(*["Enter"] * (act == "press"))
        assert crosshair(page) == pytest.approx(peak[["x", "y", "z"]].tolist(), abs=0.06)
        assert readings(page) == [f"t = {peak['statistic']:.1f}, FWE p ≤ 0.05"]
        assert page.inner_text("#region") == peak["region"] and row.get_attribute("aria-current")

    choose(page, NULL)
    assert "no clusters" in page.inner_text(".listed")
    page.click("nav a[href='#group-maps']")
    page.locator(f"#group-maps tr[data-point]:has(td:text-is('{peak['statistic']:.2f}'))").click()
    assert crosshair(ready(page)) == pytest.approx(peak[["x", "y", "z"]].tolist(), abs=0.06)
    assert 0 <= page.locator(".layer canvas").first.bounding_box()["y"] < 300
    page.go_back()
    page.wait_for_function("document.querySelector('#group-maps').getBoundingClientRect().top < 500")


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_crosshair_follows_a_pointer_and_the_keys(visit, out, width):
    page = ready(visit(out / "group.html", width))
    axial = page.locator("canvas[data-plane=axial]")
    warm = coloured(axial)[0]
    down, across = (np.argwhere(warm).mean(axis=0) + 0.5) * axial.bounding_box()["width"] / warm.shape[1]
    height = crosshair(page)[2]
    type_in(page, [20, 20, height])
    (axial.tap if width == PHONE else axial.click)(position={"x": across, "y": down})
    assert crosshair(page)[:2] == pytest.approx(RISE_MM[:2], abs=6)
    start = np.array(crosshair(page))
    for key in ("ArrowRight", "ArrowDown", "ArrowDown", "PageDown"):
        axial.press(key)
    assert crosshair(page) - start == pytest.approx([8, -16, -8])


def test_a_page_that_is_opened_at_a_section_stays_there(visit, out):
    page = visit(out / "group.html", PHONE)
    page.goto("about:blank")
    page.goto(f"{(out / 'group.html').as_uri()}#group-maps")
    assert ready(page).is_visible("#group-maps .finding")
    assert 0 <= page.locator("#group-maps").bounding_box()["y"] < 100


def test_the_threshold_and_the_correction_set_what_is_coloured(visit, out):
    page = ready(visit(out / "group.html"))
    axial, height = page.locator("canvas[data-plane=axial]"), crosshair(page)[2]
    type_in(page, [500, 500, height])  # the crosshair is out of the way
    assert readings(page) == ["not analysed"]
    image = nib.load(out / T_MAP)
    slab = round((height - image.affine[2, 3]) / 8)
    t, p = (nib.load(out / T_MAP.replace("-t_", f"-{s}_")).get_fdata()[..., slab] for s in ("t", "pFWE"))

    def area():
        return sum(where.sum() for where in coloured(axial))

    voxel = area() / (p <= 0.05).sum()
    page.select_option("#correction", label="uncorrected")
    for cut in (1, 6):
        page.fill("#threshold", str(cut))
        assert page.inner_text("#cut") == f"|t| ≥ {cut}.0"
        assert area() / voxel == pytest.approx((np.abs(t).round(1) >= cut).sum(), rel=0.1)


def test_a_map_without_room_is_named_and_linked(visit, out, tmp_path, monkeypatch):
    out = shutil.copytree(out, tmp_path / "out")
    monkeypatch.setattr(contents, "_MOST_RESERVED", 0)
    monkeypatch.setattr(group, "MOST_BYTES", (out / "group.html").stat().st_size - 5000)
    page = ready(visit(_write_report(out)))
    assert (out / "group.html").stat().st_size <= group.MOST_BYTES
    assert page.locator("#map option").all_inner_texts() == [PLANTED]
    page.click("#without summary")
    assert NULL in page.inner_text("#without")
    assert (out / page.get_attribute("#without a", "href")).name.startswith("task-pain_contrast-con0002")
    assert page.locator("#group-maps tr[data-map]:not(.leads)").count() == 1


def test_another_space_gets_no_adult_anatomy_or_regions(visit, out, tmp_path):
    infant = analysed(tmp_path, AXES["LAS"], "--analyses", "glm", "--space", "MNIInfant")
    greys = []
    for folder in (out, infant):
        page = ready(visit(folder / "group.html"))
        choose(page, NULL)
        type_in(page, [0, -18, 10])
        picture = pixels(page.locator("canvas[data-plane=axial]"))
        rows_, columns = picture.shape[0] // 10, picture.shape[1] // 10
        greys.append(picture[3 * rows_ : 4 * rows_, 3 * columns : 4 * columns].std())
    assert greys[0] > 5 and greys[1] == 0
    assert page.inner_text("#region") == "" and "No atlas" in page.inner_text(".beside")


def test_the_tests_of_an_earlier_release_are_shown_without_clusters(visit, out, tmp_path):
    out = shutil.copytree(out, tmp_path / "out")
    path = out / "group/glm/tests.tsv"
    kept = "task contrast test group who arm subjects dof t_threshold positive_voxels negative_voxels max_t min_t"
    pd.read_csv(path, sep="\t")[kept.split()].to_csv(path, sep="\t", index=False, na_rep="n/a")
    for added in [*out.rglob("*_clusters.*"), *out.rglob("*pFWE*")]:
        added.unlink()
    page = ready(visit(_write_report(out)))
    assert readings(page)[0].endswith("FDR q ≤ 0.05") and not page.locator(".beside table").count()
    assert "significant in 1 of 2 contrasts: con0001" in page.inner_text(".found")


def test_what_the_data_never_allowed_is_a_note_unless_it_was_asked_for(visit, tmp_path, capsys):
    page = visit(analysed(tmp_path / "plain", AXES["LAS"]) / "group.html")
    assert "Classification" in page.inner_text(".found") and "Classif" not in page.inner_text(".attention")
    assert "Classification is skipped" in (said := capsys.readouterr().err)
    assert "warning: Classification" not in said
    page = visit(analysed(tmp_path / "asked", AXES["LAS"], "--analyses", "classify") / "group.html")
    assert "Classification was asked for, but could not run" in page.inner_text(".attention")
    assert "warning: Classification is skipped" in capsys.readouterr().err


def test_a_page_short_of_room_keeps_the_significant_voxels_of_later_maps(visit, out, tmp_path, monkeypatch):
    out = shutil.copytree(out, tmp_path / "out")
    tests = pd.read_csv(out / "group/glm/tests.tsv", sep="\t")
    for path in out.glob("group/*con0001*"):
        shutil.copy(path, path.with_name(path.name.replace("con0001", "con0002")))
    tests.assign(fwe_voxels=1).to_csv(out / "group/glm/tests.tsv", sep="\t", index=False, na_rep="n/a")
    monkeypatch.setattr(contents, "_TRIMMED_BYTES", group.MOST_BYTES)
    monkeypatch.setattr(contents, "_MOST_RESERVED", 1)
    page, seen = ready(visit(_write_report(out))), []
    for title in (PLANTED, NULL):
        choose(page, title)
        peak, picture = readings(page), pixels(page.locator("canvas[data-plane=axial]"))
        type_in(page, [0, 20, 10])
        seen.append((peak, picture.tobytes(), readings(page)[0], page.inner_text("#about")))
    whole, trimmed = seen
    assert whole[:2] == trimmed[:2]
    assert whole[2].startswith("t = ") and trimmed[2] == "not significant, or not analysed"
    assert "only the voxels" in trimmed[3] and "only the voxels" not in whole[3]


def test_warps_that_differ_need_attention_and_have_their_clusters(visit, out, tmp_path):
    out = shutil.copytree(out, tmp_path / "out")
    tests = pd.read_csv(out / "group/glm/tests.tsv", sep="\t").assign(
        arm="warp", test="predictor", who=["age", "IQ"]
    )
    write_table(out / "group/warps/tests.tsv", tests, {})
    write_json(names.analysis_summary(out, "warp_tests"), {"fdr": 0.05, "notes": ["The warps differ (age)."]})
    page = ready(visit(_write_report(out)))
    assert "The warps differ (age)." in page.inner_text(".attention")
    assert "The warps differ in 1 of 2 tests: age. Peaks lie in" in page.inner_text(".found")
    assert (
        page.inner_text("#map option:checked") == "Warps, age"
        and len(rows(page.locator(".beside table"))) > 1
    )
