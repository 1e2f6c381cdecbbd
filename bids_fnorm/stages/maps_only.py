"""The group level on a dataset that holds contrast maps and no runs."""

import logging
from collections.abc import Sequence
from itertools import product

from bids_fnorm.dataset.description import describe_output
from bids_fnorm.dataset.fingerprints import fingerprint
from bids_fnorm.dataset.headers import read_header
from bids_fnorm.dataset.participants import design_for
from bids_fnorm.dataset.selection import is_among
from bids_fnorm.dataset.statmaps import ContrastMap, find_participants
from bids_fnorm.dataset.study import LeftOut
from bids_fnorm.errors import UsageError, combined, partial_failure
from bids_fnorm.settings import Settings
from bids_fnorm.stages.analyses import assembly
from bids_fnorm.stages.analyses.catalogue import group_steps
from bids_fnorm.stages.analyze import GroupWork, analyze
from bids_fnorm.stages.control.call import Call
from bids_fnorm.stages.control.conflicts import settle
from bids_fnorm.stages.control.remembered import in_use
from bids_fnorm.stages.control.steps import Step
from bids_fnorm.stages.control.workers import Workers
from bids_fnorm.stages.options import group_option_problems

logger = logging.getLogger(__name__)

_UNTESTED = {
    "verdict": "untested",
    "sentence": "Nothing was normalized: the dataset holds contrast maps and no runs.",
}


def analyze_maps(call: Call, maps: Sequence[ContrastMap]) -> None:
    """Run the analyses that need no runs, on the "before" arm alone."""
    settings, records = call.settings, call.records
    _check(call, maps)
    maps = [one for one in maps if is_among(settings.participant_label, one.subject)]
    work = _work(settings, maps)
    steps = [work.judging, *work.steps.values()]
    found = f"Found {len(maps)} contrast maps of {len({one.subject for one in maps})} subjects, and no runs."
    if settings.dry_run:
        settle(records, settings, steps)
        print(f"{found}\nStages to run:\n  analyze: {', '.join(work.steps)}")
        return
    with records.settling():
        settle(records, settings, steps)
        call.remembered.save()
        describe_output(records.out, {"maps": settings.bids_dir}, in_use(settings))
    call.log.open(records.out)
    logger.info("%s", found)
    with Workers(1):
        if failures := analyze(records, settings, work):
            raise partial_failure(failures)


def _check(call: Call, maps: Sequence[ContrastMap]) -> None:
    settings, out = call.settings, call.records.out
    if "analyze" not in call.stages:
        raise UsageError(
            f"{settings.bids_dir} holds contrast maps and no runs. Only the group level applies to it."
        )
    if call.records.read("template"):
        raise UsageError(f"{out} holds a normalized study. Choose another output folder for these maps.")
    contrasts = list(dict.fromkeys((one.task, one.contrast) for one in maps))
    if problems := group_option_problems(settings, read_header(maps[0].path).grid, maps[0].space, contrasts):
        raise combined(problems)


def _work(settings: Settings, maps: Sequence[ContrastMap]) -> GroupWork:
    design = design_for(find_participants(settings), sorted({one.subject for one in maps}), settings)
    marks = {f"the map of sub-{m.subject}, {m.task}, {m.contrast}": fingerprint(m.path) for m in maps}
    return GroupWork(
        judging=Step("group-verdict", extras=marks),
        steps=group_steps(settings, design, {}, marks),
        assemble=lambda: assembly.of_contrast_maps(settings, maps, design),
        judge=lambda _: _UNTESTED,
        left_out=[*_lacking(maps), *design.left_out],
        facts={"method": "none", "groups": design.names, "why_no_groups": design.why_no_groups},
    )


def _lacking(maps: Sequence[ContrastMap]) -> list[LeftOut]:
    have = {(one.subject, one.task, one.contrast) for one in maps}
    return [
        LeftOut(subject, f"the contrast {contrast} of {task}", "they have no map of it")
        for subject, (task, contrast) in product(
            sorted({key[0] for key in have}), sorted({key[1:] for key in have})
        )
        if (subject, task, contrast) not in have
    ]
