"""From the macros in ``assets/figures.html`` to blocks of the page."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bids_fnorm.report.blocks import Widget

_ASSETS = [Path(__file__).parent / "assets" / name for name in ("figures.css", "flicker.js")]


def drawing(macro: str, caption: str, files: Sequence[Path] = (), **values: Any) -> Widget:
    """The block that ``macro`` makes of ``values``. Any text among them is escaped."""
    return Widget(getattr(_macros(), macro)(**values), caption, files, _ASSETS)


@cache
def _macros() -> Any:
    environment = Environment(
        loader=PackageLoader("bids_fnorm.report.subject", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("figures.html").module
