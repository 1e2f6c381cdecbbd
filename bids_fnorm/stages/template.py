"""The template stage: group ICA, the choice of networks, the template and its regularization."""

import logging
import shutil

import numpy as np

from bids_fnorm.dataset import names
from bids_fnorm.dataset.template import Template, write_template
from bids_fnorm.errors import UsageError
from bids_fnorm.stages import dct_template, diffeo_template, scratch
from bids_fnorm.stages.borrowing import OF_TEMPLATE, borrowed_template
from bids_fnorm.stages.members import member_fit, tuning_members
from bids_fnorm.stages.networks import GroupNetworks, choose_networks, group_networks, own_maps
from bids_fnorm.stages.plan import Context, Plan
from bids_fnorm.stages.records import plain, sweep
from bids_fnorm.stages.reduce import load_rest
from bids_fnorm.stages.workers import Workers

logger = logging.getLogger(__name__)


def make_template(plan: Plan, workers: Workers) -> None:
    """Build the template from the members' reduced rest, or copy ``--template``; once, under a lock."""
    context, records = plan.context, plan.records
    folder = records.out / names.TEMPLATE
    with records.lock("template"):
        if records.read("template"):  # another job has built it meanwhile, and its members stand
            plan.adopt_members()
        if records.is_done(plan.template):
            return
        records.begin(plan.template)
        for place in (folder, member_fit(context, "any").parent):
            sweep(place)
        try:
            template = (
                borrowed_template(plan.settings, context.grid)
                if plan.settings.template
                else _built(plan, workers)
            )
        finally:
            shutil.rmtree(scratch.scratch_folder(context), ignore_errors=True)
        files = write_template(folder, template) + [member_fit(context, s) for s in plan.members]
        records.finish(plan.template, files, {"members": plan.members})


def _built(plan: Plan, workers: Workers) -> Template:
    context, settings, members = plan.context, plan.settings, plan.members
    reduced = [plan.records.result(plan.reducing(subject)) for subject in members]
    if settings.method == "sst" and any(result["centred"] for result in reduced):
        raise UsageError(
            "--method sst needs mean images, and these runs have zero means. Use another method."
        )
    components = settings.n_components
    if not isinstance(components, int):
        components = max(2, round(float(np.median([result["order"] for result in reduced]))))
        logger.info("MDL gives %d components, the median over subjects.", components)

    networks = group_networks(context, members, components)
    scratch.put(context, "networks", maps=networks.maps, mask=networks.mask)
    tuned = tuning_members(context, members) if settings.regularization == "auto" else []
    calls = {subject: (context, subject, networks.decomposition, subject in tuned) for subject in members}
    measures = np.array([found for _, found in workers.each("Subject maps", _map_member, calls)])
    reliability, motion = np.ma.masked_invalid(measures).mean(axis=0).filled(np.nan)
    table = choose_networks(context, networks, reliability, motion)

    if settings.method == "diffeo":
        aligned = diffeo_template.align_members(
            context, workers, members, networks.mask, table["chosen"].to_numpy(bool)
        )
    else:
        aligned = dct_template.align_members(context, workers, members, networks.mask, table)
    if settings.regularization == "auto":
        weight = aligned.fit["Weight"]
        logger.info("Cross-validation chose %s.", f"a regularization of {weight:g}" if weight else "no warp")
    description = {
        "Settings": plain(
            settings, *OF_TEMPLATE, "regularization", "confounds", "smoothing_fwhm", "random_seed"
        ),
        "Space": context.space,
        "Subjects": members,
        "Fit": aligned.fit,
        "Decomposition": networks.decomposition,
    }
    return Template(
        context.grid,
        networks.mask,
        networks.maps,
        table,
        aligned.target,
        aligned.shared_mm,
        description,
        aligned.curve,
    )


def _map_member(context: Context, subject: str, decomposition: dict, tuned: bool) -> np.ndarray:
    """Keep a member's maps for the alignment, and return their reliability and share of motion, (2, C)."""
    group, rest = scratch.get(context, "networks"), load_rest(context, subject)
    maps = own_maps(
        rest, GroupNetworks(group["maps"], group["mask"], decomposition), context.settings, context.grid
    )
    scratch.put(context, f"maps-{subject}", whole=maps.whole, mask=rest.mask)
    if tuned:
        scratch.put(context, f"halves-{subject}", halves=np.stack(maps.halves), mask=rest.mask)
    return np.stack([maps.reliability, maps.motion])
