"""The manual builds, needs no network, and says what is so: its links, options and examples hold."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from follow import BLOCK

import bids_fnorm
from bids_fnorm.cli import apply, demo, parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/how-to/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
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


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_the_guides_commands_are_understood(page):
    """Also those that no test runs, for lack of time or of a cluster."""
    scripts = [block["text"] for block in BLOCK.finditer(page.read_text()) if block["language"] == "sh"]
    commands = {"bids-fnorm": parser, "bids-fnorm-apply": apply, "bids-fnorm-demo": demo}
    calls = [shlex.split(line, comments=True) for line in "".join(scripts).replace("\\\n", "").splitlines()]
    calls = [
        call[call.index("bids-fnorm") :] if call[:2] == ["apptainer", "exec"] else call for call in calls
    ]
    ours = [call for call in calls if call and call[0] in commands]
    assert ours
    for name, *arguments in ours:
        commands[name].build_parser().parse_args(arguments)  # exits if it cannot


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--quiet", "-d", folder], cwd=ROOT, check=True)
    return folder


def test_the_option_reference_has_all_that_help_lists(site):
    helps = "".join(command.build_parser().format_help() for command in (parser, apply, demo))
    listed = set(re.findall(r"--[a-z][\w-]+", " ".join(re.findall(r"^  -.*", helps, re.MULTILINE))))
    assert len(listed) > 50
    assert listed <= set(re.findall(r">(--[\w-]+)</code>", (site / "options.html").read_text()))


def test_the_site_fetches_nothing(site):
    pages = list(site.rglob("*.html"))
    assert len(pages) >= len(PAGES) - 1  # all but the README
    for page in pages:
        assert not re.findall(
            r"<(?:script|link|img)[^>]+(?:src|href)=\"(?:https?:)?//[^>]+", page.read_text()
        )
