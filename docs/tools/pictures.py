"""Make the manual's pictures from the demo's results, once the tutorial has been followed.

python docs/tools/pictures.py demo/fnorm
"""

import io
import shutil
import sys
from pathlib import Path

import idea_figure
from PIL import Image, ImageOps
from playwright.sync_api import Locator, Page, sync_playwright

IMAGES = Path(__file__).parents[1] / "images"
_SCALE = 1.25  # pixels of the picture for each of the page


def _shot(part: Locator) -> Image.Image:
    return Image.open(io.BytesIO(part.screenshot())).convert("RGB")


def _save(picture: Image.Image, name: str) -> None:
    ImageOps.expand(picture, 16, "white").save(IMAGES / f"{name}.webp", quality=80, method=6)


def _group(page: Page, out: Path) -> None:
    page.goto((out / "group.html").as_uri())
    page.wait_for_selector('#viewer[aria-busy="false"]')
    _save(_shot(page.locator("#summary")), "verdict")
    page.select_option("#map", label="oddball: surprise, everyone")
    page.wait_for_selector('#viewer[aria-busy="false"]')
    _save(_shot(page.locator("#viewer")), "viewer")


def _subject(page: Page, out: Path) -> None:
    """The first row of networks, before above after."""
    page.goto((out / "sub-01.html").as_uri())
    row_height = page.locator(".flicker .tile").first.bounding_box()["height"] * _SCALE
    rows = []
    for arm in ("before", "after"):
        page.click(f".flicker [data-show={arm}]")
        tiles = _shot(page.locator(".flicker .tiles"))
        rows.append(tiles.crop((0, 0, tiles.width, round(row_height))))
    both = Image.new("RGB", (rows[0].width, 2 * rows[0].height + 12), "white")
    both.paste(rows[0])
    both.paste(rows[1], (0, rows[0].height + 12))
    _save(both, "subject")


def main(out: Path) -> None:
    """Write every picture in docs/images."""
    idea_figure.draw(out).savefig(IMAGES / "idea.webp", dpi=120)
    program = next(filter(None, map(shutil.which, ("google-chrome", "chromium", "chromium-browser"))), None)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page(
            viewport={"width": 1280, "height": 1000},
            device_scale_factor=_SCALE,
            reduced_motion="reduce",
            offline=True,
        )
        _group(page, out)
        _subject(page, out)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
