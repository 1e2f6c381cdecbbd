"""Checks of the options that name things, so that a typing error is refused before the long work."""

from pathlib import Path

from bids_fnorm.dataset.atlases import NETWORK_NAMES, load_atlas, region_mask
from bids_fnorm.dataset.headers import read_header
from bids_fnorm.decomposition.selection import ALIASES
from bids_fnorm.errors import FnormError, NoMatchError
from bids_fnorm.grid import Grid
from bids_fnorm.settings import Settings
from bids_fnorm.stages.networks import is_image
from bids_fnorm.stages.plan import Context
from bids_fnorm.stages.template import borrowed_template


def option_problems(context: Context) -> list[FnormError]:
    """What is wrong with ``--networks``, ``--template``, ``--atlas``, ``--region`` and ``--compare-with``."""
    problems = group_option_problems(context.settings, context.grid)
    try:
        if not context.settings.template:
            _check_networks(context.settings)
        elif not context.records.read("template"):
            borrowed_template(context)
    except FnormError as problem:
        problems.append(problem)
    return problems


def group_option_problems(settings: Settings, grid: Grid) -> list[FnormError]:
    """What is wrong with ``--atlas``, ``--region`` and ``--compare-with``."""
    problems = []
    try:
        if settings.atlas or settings.region:
            atlas = load_atlas(settings.atlas, grid, settings.space)
            if settings.region:
                region_mask(atlas, settings.region, grid)
    except FnormError as problem:
        problems.append(problem)
    try:
        if settings.compare_with:
            from bids_fnorm.stages.analyses.compare import check_folders

            check_folders(settings)
    except FnormError as problem:
        problems.append(problem)
    return problems


def _check_networks(settings: Settings) -> None:
    for request in settings.networks or ():
        name = (
            request.lower().replace("_", "-").replace(" ", "-").removeprefix("left-").removeprefix("right-")
        )
        if is_image(request):
            read_header(Path(request))
        elif request.isdecimal():
            if isinstance(settings.n_components, int) and not 1 <= int(request) <= settings.n_components:
                raise NoMatchError(
                    f"--networks {request}: the components go from 1 to {settings.n_components}."
                )
        elif name.rstrip("-0123456789") not in (*NETWORK_NAMES, *ALIASES):
            raise NoMatchError(
                f"--networks {request} is not a component's number, a NIfTI file, or one of: "
                f"{', '.join(NETWORK_NAMES)}."
            )
