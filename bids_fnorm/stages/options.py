"""Checks of the options that name things, so that a typing error is refused before the long work."""

from pathlib import Path

from bids_fnorm.dataset.atlases import load_atlas, region_mask
from bids_fnorm.dataset.headers import read_header
from bids_fnorm.dataset.known_networks import NETWORK_NAMES
from bids_fnorm.decomposition.requests import ALIASES, plain_name
from bids_fnorm.errors import FnormError, NoMatchError, noting
from bids_fnorm.grid import Grid
from bids_fnorm.settings import Settings
from bids_fnorm.stages.control.borrowing import borrowed_template
from bids_fnorm.stages.control.plan import Plan
from bids_fnorm.stages.rest.networks import is_image


def option_problems(plan: Plan) -> list[FnormError]:
    """What is wrong with ``--networks`` or ``--template``, and with the group level's options."""
    problems: list[FnormError] = []
    with noting(problems):
        if not plan.settings.template:
            _check_networks(plan.settings)
        elif not plan.records.read("template"):
            borrowed_template(plan.settings, plan.context.grid)
    contrasts = [(task, one.label) for task, model in plan.models.items() for one in model.contrasts]
    return problems + group_option_problems(plan.settings, plan.context.grid, plan.study.space, contrasts)


def group_option_problems(
    settings: Settings, grid: Grid, space: str | None, contrasts: list[tuple[str, str]]
) -> list[FnormError]:
    """What is wrong with ``--atlas``, ``--region``, ``--compare-with`` and ``--jica-features``."""
    problems: list[FnormError] = []
    with noting(problems):
        if settings.atlas or settings.region:
            atlas = load_atlas(settings.atlas, grid, space)
            if settings.region:
                region_mask(atlas, settings.region, grid)
    with noting(problems):
        if settings.compare_with:
            from bids_fnorm.stages.analyses.compare import check_folders

            check_folders(settings)
    with noting(problems):
        if settings.jica_features:
            from bids_fnorm.stages.analyses.jica_features import requested_features

            requested_features(settings.jica_features, contrasts)
    return problems


def _check_networks(settings: Settings) -> None:
    for request in settings.networks or ():
        name = plain_name(request).removeprefix("left-").removeprefix("right-")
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
