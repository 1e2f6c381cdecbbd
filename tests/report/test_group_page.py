"""The whole group page of a simulated study, in a browser."""

import re
from urllib.parse import unquote, urlparse

import pandas as pd
import pytest
from studies import call, summary
from viewing import LAPTOP, PHONE, choose, crosshair, pixels, readings, ready, rows, type_in, value_in

from bids_fnorm.simulation.study import write_study

MARKUP = "</script><script>window.ran=1</script>"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = write_study(tmp_path_factory.mktemp("report") / "a study", subjects=6, voxel_mm=10).root
    people = root / "participants.tsv"
    people.write_text(people.read_text().replace("patient", MARKUP))
    assert call(root, root.with_name("out"), "group", "--n-components", 14, "--permutations", 40) == 0
    return root.with_name("out")


def unfolded(page):
    page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
    return page


def test_the_first_screen_gives_the_answers_and_the_rest_is_folded(visit, out):
    page, said = visit(out / "group.html"), summary(out)
    assert (said["verdict"], said["arm_to_report"]) == ("improved", "after")
    assert page.inner_text("h1") == "Normalization helped"
    assert (
        f"{said['arms']['before']['agreement']:.3f} → {said['arms']['after']['agreement']:.3f}"
        in page.inner_text("dl")
    )
    assert page.inner_text(".advice").startswith("Report the results after the warp")
    done = [outcome for outcome in said["analyses"].values() if outcome["status"] == "done"]
    assert page.locator(".found li > a").count() == len(done)
    for part in (".advice", ".found h2", ".attention h2"):
        assert page.locator(part).bounding_box()["y"] < 600
    given = {text.strip() for text in page.locator("main .warning").all_text_contents()}
    assert given and all(text[:80] in page.text_content(".attention") for text in given)
    assert not page.locator(".part[open]").count()


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_navigation_stays_in_view_and_nothing_is_too_wide(visit, out, width):
    page = visit(out / "group.html", width)
    page.click("nav a[href='#methods']")
    assert page.is_visible("#methods p >> nth=0") and page.evaluate("scrollY") > 500
    page.wait_for_selector("nav a[href='#methods'][aria-current]")
    assert page.locator("nav").bounding_box()["y"] == 0
    assert unfolded(page).evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_both_arms_share_the_crosshair(visit, out, width):
    page = ready(visit(out / "group.html", width))
    choose(page, "oddball: target, everyone")
    assert page.locator(".layer header").all_inner_texts()[1].split()[:5] == [
        "after",
        "the",
        "arm",
        "to",
        "report",
    ]
    type_in(page, [52, -21, 11])
    canvases = page.locator(".layer canvas").all()
    first = [pixels(canvas) for canvas in canvases]
    canvases[2].press("PageUp")
    assert crosshair(page) == [52, -21, 21]
    assert all((pixels(canvas) != earlier).any() for canvas, earlier in zip(canvases, first, strict=True))
    for arm, reading in zip(("before", "after"), readings(page), strict=True):
        path = out / f"group/task-oddball_contrast-target_desc-{arm}_stat-t_statmap.nii.gz"
        assert reading.startswith(f"t = {value_in(path, [52, -21, 21]):z.1f}, ")
    page.check("#hold")
    page.click("[data-turn='1']")
    assert crosshair(ready(page)) == [52, -21, 21]


def test_every_map_opens_and_a_picture_leads_to_its_network(visit, out):
    page = ready(visit(out / "group.html"))
    seen = page.evaluate("""async () => {
        const [viewer, seen] = [document.getElementById("viewer"), []];
        for (const _ of document.getElementById("map").options) {
            viewer.querySelector("[data-turn='1']").click();
            while (viewer.ariaBusy === "true") await new Promise((resume) => setTimeout(resume));
            seen.push(viewer.querySelector(".screen").innerText);
        }
        return seen;
    }""")
    assert len(seen) > 50 and not re.search("NaN|undefined|Infinity", "".join(seen))
    unfolded(page).locator(".gallery button", has_text="left-sensorimotor").first.click()
    assert crosshair(ready(page)) == pytest.approx([-36, -25, 57], abs=12)


def test_a_network_has_one_name_in_rest_and_in_each_task(out):
    template = pd.read_csv(out / "tpl-fnorm/networks.tsv", sep="\t").set_index("name")
    sided = [
        f"{side}-{network}" for side in ("left", "right") for network in ("sensorimotor", "frontoparietal")
    ]
    assert (template["left"][sided] > 0.5).tolist() == [True, True, False, False]
    for task in ("nback", "oddball"):
        table = pd.read_csv(out / f"group/ica/task-{task}_components.tsv", sep="\t").set_index("name")
        assert (table["left"][sided] > 0.5).tolist() == [True, True, False, False]
        matched = table["template_component"].dropna()
        assert len(matched) >= 10 and matched.tolist() == template["component"][matched.index].tolist()


@pytest.mark.parametrize("name", ["group.html", "sub-05.html"])
def test_a_page_has_no_broken_image_or_link(visit, out, name):
    page = unfolded(visit(out / name))
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert widths and min(widths) > 0
    links = [
        urlparse(link) for link in page.evaluate("[...document.links].map((a) => a.getAttribute('href'))")
    ]
    assert any(link.path for link in links)
    for link in set(links):
        assert not link.scheme and not link.path.startswith("/"), "the folder may be moved"
        assert (out / unquote(link.path)).is_file() if link.path else page.query_selector(f"#{link.fragment}")


def test_the_methods_list_exactly_the_works_that_they_cite(visit, out):
    text, listed = unfolded(visit(out / "group.html")).inner_text("#methods").split("References")
    cited = re.findall(r"(\w+)(?: et al\.| and \w+)?,? \(?((?:19|20)\d\d)", text)
    assert {("Khullar", "2011"), ("Benjamini", "1995")} < set(cited)
    assert sorted(set(cited)) == sorted(re.findall(r"^(\w+) .*? \((\d{4})\)", listed, re.MULTILINE))


def test_a_label_that_is_markup_stays_text(visit, out):
    page = ready(visit(out / "group.html"))
    choose(
        page,
        next(
            text
            for text in page.locator("#map option").all_inner_texts()
            if "oddball" in text and MARKUP in text
        ),
    )
    assert MARKUP in page.inner_text(".found")
    assert page.evaluate("window.ran") is None


def test_the_quality_table_sorts_and_leads_to_the_subjects(visit, out):
    page = unfolded(visit(out / "group.html"))
    table = page.locator("#warps table")
    column = next(i for i, name in enumerate(table.locator("th").all_inner_texts()) if "mm" in name)
    unsorted = rows(table)
    values = sorted(float(row[column]) for row in unsorted)
    assert len(set(values)) > 2
    for expected in (values, values[::-1]):
        table.locator("th").nth(column).click()
        assert [float(row[column]) for row in rows(table)] == expected
        assert sorted(rows(table)) == sorted(unsorted)
    table.locator("a[href='sub-05.html']").click()
    assert "sub-05" in page.inner_text("h1")
