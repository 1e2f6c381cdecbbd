"""A subject's whole page: in a browser, and as the pipeline writes it."""

import base64
import io
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from planted_subject import BLOB_MM, GRIDS, MARKUP, blob, course, plant, rows_of
from studies import call

from bids_fnorm.formats.images import write_image
from bids_fnorm.outputs import names
from bids_fnorm.report.subject import write_subject_report
from bids_fnorm.report.subject.contrasts import ContrastMaps
from bids_fnorm.statistics import glm


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out, grid = tmp_path_factory.mktemp("subject"), GRIDS["LPS"]
    template, warp = plant(out, grid, count=3)
    z = {arm: names.first_level(out, "01", "a", "go", arm, "z") for arm in names.ARMS}
    for path in z.values():
        write_image(path, 7 * blob(grid, BLOB_MM), grid)
    rows = rows_of(2).assign(left_out=[None, MARKUP])
    return write_subject_report(
        out, "01", warp, template, rows, lambda _: course(), [ContrastMaps("a", MARKUP, z)]
    )


def shown(page):
    """The arm whose pictures can be seen, which its label and its button must name too."""
    (arm,) = {image.get_attribute("alt").split()[-3] for image in page.locator(".flicker img:visible").all()}
    assert set(page.locator(".flicker .arm:visible").all_inner_texts()) == {arm}
    assert page.locator(".flicker [aria-pressed=true]").inner_text().lower() == arm
    return arm


def reopened(page, motion):
    """The page afresh, on a clock that only the test moves."""
    page.emulate_media(reduced_motion=motion)
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    page.reload()
    return page


def seen_over_time(page):
    arms = []
    for _ in range(3):
        arms.append(shown(page))
        page.clock.run_for(900)
    return arms


@pytest.mark.parametrize("width", [1366, 360])
def test_the_page_fits_flickers_and_pauses(visit, report, width):
    page = reopened(visit(report, width), "no-preference")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("Math.min(...[...document.images].map((image) => image.naturalWidth))") > 0
    assert page.inner_text("body").count(MARKUP) >= 6 and page.evaluate("window.ran") is None
    assert seen_over_time(page) == ["before", "after", "before"]
    page.get_by_role("button", name="Pause").click()
    assert seen_over_time(page) == ["after"] * 3
    page.get_by_role("button", name="Before").press("Enter")
    assert seen_over_time(page) == ["before"] * 3
    page.get_by_role("button", name="Play").click()
    page.locator(".flicker .cut").first.click()
    assert seen_over_time(page) == ["after"] * 3


def test_with_reduced_motion_nothing_moves_unasked(visit, report):
    page = reopened(visit(report), "reduce")
    assert seen_over_time(page) == ["before"] * 3
    page.get_by_role("button", name="Play").click()
    assert seen_over_time(page) == ["before", "after", "before"]


def test_a_released_folder_gets_pages_with_the_design_that_was_fitted(visit, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parents[1] / "released/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    fits, fit_run = [], glm.fit_run
    monkeypatch.setattr(glm, "fit_run", lambda *given: fits.append(given) or fit_run(*given))
    assert call(tmp_path / "bids", tmp_path / "out", "participant", "--participant-label", "01", "02") == 0

    page, (_, design, keep) = visit(tmp_path / "out/sub-01.html"), fits[0]
    card = page.locator(".run", has_text="task-oddball")
    assert card.locator("li").all_text_contents() == list(design.columns)
    sources = [image.get_attribute("src").partition(",")[2] for image in card.locator("img").all()]
    drawn = np.vstack([Image.open(io.BytesIO(base64.b64decode(source))) for source in sources])
    assert drawn.T.shape == design.matrix.shape
    varying = pd.DataFrame(design.matrix[keep, :-1])
    assert varying.corrwith(pd.DataFrame(drawn.T[keep, :-1])).max() < -0.999
    bands = card.locator(".motion rect").evaluate_all(
        "(all) => all.map((r) => [r.x.baseVal.value, r.width.baseVal.value])"
    )
    assert (
        sorted(n for x, width in bands for n in range(x, x + width)) == np.flatnonzero(~keep).tolist() != []
    )
    assert page.locator(".contrast h3").all_inner_texts() == ["oddball: standard", "oddball: target"]

    without_task = visit(tmp_path / "out/sub-02.html")
    assert without_task.locator("h2").all_inner_texts() == ["Networks", "The warp", "Runs", "Quality"]
