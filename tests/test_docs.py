"""The manual's links lead somewhere, and its examples on plain arrays do what they say."""

import re
from pathlib import Path

import pytest

import bids_fnorm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_api_page_covers_the_api_and_its_examples_work():
    text = (ROOT / "docs/api.md").read_text()
    assert all(name in text and getattr(bids_fnorm, name) for name in bids_fnorm.__all__)
    scope = {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[1:]:
        exec(example, scope)
    assert 7 in scope["discriminant"].features_
    assert scope["shapelets"].score(scope["series"][20:], scope["labels"][20:]) >= 0.9
    assert scope["warp"].displacement_mm[15, 15, 15] == pytest.approx([4, 0, 0], abs=0.5)
