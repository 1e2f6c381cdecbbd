"""The use of an earlier template, by ``--template``."""

import logging
from dataclasses import replace
from pathlib import Path

from bids_fnorm.engine.records import Records
from bids_fnorm.errors import DataError, UsageError, option
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.grid import Grid
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template, locate_template, read_description, read_template
from bids_fnorm.settings import Settings

logger = logging.getLogger(__name__)

# Fixed once a template is built.
OF_TEMPLATE = (
    *("method", "n_components", "subject_components", "icasso_runs", "back_reconstruction", "networks"),
    *("dct_basis", "dct_penalty", "dct_iterations"),
)
OF_CLEANING = ("confounds", "smoothing_fwhm")


def _source(settings: Settings, given: Path) -> Path:
    """The folder of the template ``given``; if that has gone, the copy that was taken of it."""
    copy = settings.output_dir / names.TEMPLATE
    was_copied = Records(settings.output_dir).read("template")
    if was_copied and not given.exists() and read_description(copy).get("CopiedFrom") == str(given):
        return copy
    return locate_template(given)


def under_template(given: Settings, folder: Path) -> Settings:
    """The settings ``given``, with those that the template in ``folder`` was built with."""
    if given.template_label:
        raise UsageError(
            "--template uses a finished template and --template-label builds one. Give only one."
        )
    if folder.resolve().is_relative_to(given.output_dir.resolve()):
        raise UsageError(
            f"{folder} is this output folder's own template, which is used anyway. Drop --template."
        )
    stored = read_description(_source(given, folder))["Settings"]
    built = replace(given, **{name: stored.get(name) for name in OF_TEMPLATE})
    for name in OF_TEMPLATE:
        if getattr(given, name) not in (None, getattr(built, name)):
            raise UsageError(
                f"{option(name)} conflicts with the template in {folder}, which was built with "
                f"{stored.get(name) or 'the default'}. Drop the option, or build a new template."
            )
    if given.regularization == "auto" != stored.get("regularization"):
        raise UsageError(f"The template in {folder} has no cross-validation. Drop --regularization auto.")
    for name in OF_CLEANING:
        if getattr(given, name) not in (None, stored.get(name)):
            logger.warning(
                "%s differs from the template's, %s; the maps may match less well.",
                option(name),
                stored.get(name),
            )
    inherited = [name for name in (*OF_CLEANING, "regularization") if getattr(given, name) is None]
    return replace(built, **{name: stored.get(name) for name in inherited})


def template_marks(settings: Settings, given: Path) -> dict[str, str]:
    """What tells the template ``given`` from any other; the same for the copy that is taken of it."""
    folder = _source(settings, given)
    marks = {f"{path.name} of --template": fingerprint(path) for path in sorted(folder.glob("tpl-*.nii.gz"))}
    table, description = read_results(names.template_file(folder, "table")), read_description(folder)
    marks["networks.tsv of --template"] = str(table.filter(["usable", "chosen"]).to_numpy().tolist())
    marks["template.json of --template"] = str([description["Settings"], description["Fit"]])
    return marks


def earlier_template(settings: Settings, grid: Grid) -> Template:
    """The template that ``--template`` names, refused if it does not cover this study's grid."""
    given = settings.template
    assert given
    template = read_template(_source(settings, given))
    here = template.on(grid).mask.sum() * grid.voxel_mm.prod()
    if here < 0.25 * template.mask.sum() * template.grid.voxel_mm.prod():
        raise DataError(f"The template in {given} lies mostly outside these runs. Use runs in its space.")
    return replace(template, description=template.description | {"CopiedFrom": str(given)})
