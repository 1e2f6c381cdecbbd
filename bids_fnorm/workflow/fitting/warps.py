"""One subject's warp: fitted, freed of what the cohort shares, checked and written."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.formats.files import sidecar_path, write_json
from bids_fnorm.formats.images import write_image
from bids_fnorm.grid import unmask
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.outputs.transforms import write_transforms
from bids_fnorm.registration.diffeo import Pair, fit_diffeo
from bids_fnorm.registration.fit_grid import FitGrid
from bids_fnorm.registration.velocity import Prior, diffeomorphism
from bids_fnorm.registration.warp import Warp
from bids_fnorm.statistics.quality import subject_flags
from bids_fnorm.workflow.context import Context
from bids_fnorm.workflow.fitting import dct_template
from bids_fnorm.workflow.fitting.members import kept_fit
from bids_fnorm.workflow.fitting.networks import GroupNetworks
from bids_fnorm.workflow.fitting.own_maps import taken_maps
from bids_fnorm.workflow.subject_plan import SubjectPlan

logger = logging.getLogger(__name__)


def write_warp(context: Context, plan: SubjectPlan, template: Template, is_member: bool) -> list[Path]:
    """Write the subject's transforms, Jacobian, networks and quality measures; return the files."""
    subject = plan.subject
    networks = GroupNetworks(
        template.networks, template.mask, template.description["Decomposition"], template.artefacts
    )
    own, mask = taken_maps(context, subject, networks)
    maps, brain = own.whole[:, template.chosen], mask | template.mask
    fit = kept_fit(context, subject) if is_member else _fit(context, subject, maps, mask, template)
    warp, inverse = _warps(context, fit if fit is None else fit - template.shared_mm, brain)
    jacobian = warp.jacobian()
    if inverse is None:
        message = (
            "The warp of sub-%s folds (least Jacobian %.2f) and has no inverse. Try --regularization auto."
        )
        logger.warning(message, subject, jacobian[brain].min())

    about = {"Method": context.fitting.method} | context.sources(*(run.bold for run in plan.fitted_runs))
    files = write_transforms(context.out, subject, context.space, warp, inverse, about)
    files += [names.jacobian(context.out, subject), names.subject_networks(context.out, subject)]
    described = {"Description": "Source volume for each unit of warped volume"}
    write_image(files[-2], jacobian, context.grid, about | described)
    listed = template.table["component"][template.chosen].tolist()
    described = {"Description": "Networks in the fitted runs, before the warp", "Components": listed}
    write_image(files[-1], unmask(maps.T, mask), context.grid, about | described)

    measured = context.records.result(plan.reducing)
    quality: dict[str, Any] = {
        "in_template": is_member,
        "displacement_mm": warp.rms_mm(brain),
        "max_displacement_mm": float(np.linalg.norm(warp.displacement_mm[brain], axis=1).max()),
        "min_jacobian": float(jacobian[brain].min()),
        "max_jacobian": float(jacobian[brain].max()),
        "reliability": float(own.reliability[template.chosen].mean()),
        **{name: measured[name] for name in ("mean_fd_mm", "rest_volumes", "rest_censored", "rest_minutes")},
    }
    path = names.subject_quality(context.out, subject)
    write_json(
        path, quality | {"flags": subject_flags(quality, all(run.is_rest for run in plan.fitted_runs))}
    )
    return [*files, *map(sidecar_path, files), path]


def _warps(context: Context, field_mm: np.ndarray | None, brain: np.ndarray) -> tuple[Warp, Warp | None]:
    """The warp of a fitted field (X, Y, Z, 3), and its inverse unless it folds within ``brain``."""
    if field_mm is None:
        return Warp.identity(context.grid), Warp.identity(context.grid)
    if context.fitting.method == "diffeo":
        return diffeomorphism(field_mm, context.grid)
    warp = Warp(context.grid, field_mm)
    return warp, warp.inverse() if warp.jacobian()[brain].min() > 0 else None


def _fit(
    context: Context, subject: str, maps: np.ndarray, mask: np.ndarray, template: Template
) -> np.ndarray | None:
    """The field (X, Y, Z, 3) in mm that fits a newcomer's ``maps`` (V, C); None for no warp."""
    asked, stored = context.fitting.regularization, template.description["Fit"]
    weight = asked if isinstance(asked, float) else stored["Weight"]
    if weight is None:
        return None
    if context.fitting.method != "diffeo":
        return dct_template.fit_subject(
            context, subject, unmask(maps.T, mask), template.target[..., 0], weight
        ).displacement_mm
    # An earlier release's members were fitted on their own grid, and a newcomer is fitted as they were.
    fit = FitGrid(context.grid, template.mask, stored.get("VoxelMM"))
    target = fit.coarse(template.target), fit.mask(template.mask)
    pair = Pair(fit.faded(maps, mask), fit.mask(mask), *target, fit.grid, template.mixed)
    return fit.fine(fit_diffeo(pair, Prior(weight, stored["LengthMM"] or Prior().length_mm)), is_field=True)
