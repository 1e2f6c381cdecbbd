"""One subject's warp: fitted, freed of what the cohort shares, checked and written."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from bids_fnorm.dataset import names
from bids_fnorm.dataset.description import uri
from bids_fnorm.dataset.files import sidecar_path, write_json
from bids_fnorm.dataset.images import write_image
from bids_fnorm.dataset.itk import read_field, write_field
from bids_fnorm.dataset.template import Template
from bids_fnorm.grid import unmask
from bids_fnorm.registration.diffeo import Pair, fit_diffeo
from bids_fnorm.registration.noise import faded
from bids_fnorm.registration.velocity import Prior, diffeomorphism
from bids_fnorm.registration.warp import Warp
from bids_fnorm.stages import dct_template
from bids_fnorm.stages.members import kept_fit
from bids_fnorm.stages.networks import GroupNetworks, own_maps
from bids_fnorm.stages.plan import Context, SubjectPlan
from bids_fnorm.stages.reduce import load_rest, reduce_subject
from bids_fnorm.statistics.quality import subject_flags

logger = logging.getLogger(__name__)


def write_warp(context: Context, plan: SubjectPlan, template: Template, is_member: bool) -> list[Path]:
    """Write the subject's transforms, Jacobian, networks and quality measures; return the files."""
    subject, grid, out = plan.subject, context.grid, context.records.out
    reduce_subject(context, subject, plan.rest, plan.reducing)
    rest = load_rest(context, subject)
    networks = GroupNetworks(template.networks, template.mask, template.description["Decomposition"])
    own = own_maps(rest, networks, context.settings, grid)
    maps = own.whole[:, template.chosen]

    fit = kept_fit(context, subject) if is_member else _fit(context, subject, maps, rest.mask, template)
    field_mm = fit if fit is None else fit - template.shared_mm
    brain = rest.mask | template.mask
    inverse: Warp | None
    if field_mm is None:
        warp = inverse = Warp.identity(grid)
    elif context.settings.method == "diffeo":
        warp, inverse = diffeomorphism(field_mm, grid)
    else:
        warp = Warp(grid, field_mm)
        inverse = warp.inverse() if warp.jacobian()[brain].min() > 0 else None
    jacobian = warp.jacobian()
    if inverse is None:
        logger.warning(
            "The warp of sub-%s folds (least Jacobian %.2f) and has no inverse. Try --regularization auto.",
            subject,
            jacobian[brain].min(),
        )

    about = {
        "Method": context.settings.method,
        "Sources": [uri(run.bold, context.links) for run in plan.rest],
    }
    files = [
        names.transform(out, subject, context.space, names.SPACE),
        names.jacobian(out, subject),
        names.subject_networks(out, subject),
    ]
    described = "ITK displacement field that takes images into the {} space"
    write_field(
        files[0],
        warp.displacement_mm,
        grid,
        about | {"Description": described.format(names.SPACE), "Folds": inverse is None},
    )
    write_image(
        files[1], jacobian, grid, about | {"Description": "Source volume for each unit of warped volume"}
    )
    listed = template.table["component"][template.chosen].tolist()
    write_image(
        files[2],
        unmask(maps.T, rest.mask),
        grid,
        about | {"Description": "Networks at rest, before the warp", "Components": listed},
    )
    if inverse is not None:
        files.append(names.transform(out, subject, names.SPACE, context.space))
        write_field(
            files[-1], inverse.displacement_mm, grid, about | {"Description": described.format(context.space)}
        )

    of_rest = context.records.result(plan.reducing)
    quality: dict[str, Any] = {
        "in_template": is_member,
        "displacement_mm": warp.rms_mm(brain),
        "max_displacement_mm": float(np.linalg.norm(warp.displacement_mm[brain], axis=1).max()),
        "min_jacobian": float(jacobian[brain].min()),
        "max_jacobian": float(jacobian[brain].max()),
        "reliability": float(own.reliability[template.chosen].mean()),
        **{name: of_rest[name] for name in ("mean_fd_mm", "rest_volumes", "rest_censored", "rest_minutes")},
    }
    write_json(names.subject_quality(out, subject), quality | {"flags": subject_flags(quality)})
    return [*files, *map(sidecar_path, files), names.subject_quality(out, subject)]


def _fit(
    context: Context, subject: str, maps: np.ndarray, mask: np.ndarray, template: Template
) -> np.ndarray | None:
    """The field (X, Y, Z, 3) in mm that fits a newcomer's ``maps`` (V, C); None for no warp."""
    asked, stored = context.settings.regularization, template.description["Fit"]
    weight = asked if isinstance(asked, float) else stored["Weight"]
    if weight is None:
        return None
    if context.settings.method != "diffeo":
        return dct_template.fit_subject(
            context, subject, unmask(maps.T, mask), template.target[..., 0], weight
        ).displacement_mm
    pair = Pair(faded(maps, mask, context.grid), mask, template.target, template.mask, context.grid)
    return fit_diffeo(pair, Prior(weight, stored["LengthMM"] or Prior().length_mm))


def read_warp(context: Context, subject: str) -> Warp:
    """A subject's warp, as it was written."""
    field_mm, grid = read_field(names.transform(context.records.out, subject, context.space, names.SPACE))
    return Warp(grid, field_mm)
