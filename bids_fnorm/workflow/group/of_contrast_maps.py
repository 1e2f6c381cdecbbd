"""The group level on a dataset that holds contrast maps and no runs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from bids_fnorm.analyses.cohort import Prospect
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import UsageError, combined, partial_failure
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.formats.headers import read_header
from bids_fnorm.inputs.contrast_maps import ContrastMap, ContrastMaps
from bids_fnorm.inputs.exclusion import EXCLUDED
from bids_fnorm.inputs.group_tests.planned import Source
from bids_fnorm.inputs.group_tests.schedule import announce, check_schedule, offers
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping, is_among
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.outputs import names
from bids_fnorm.outputs.description import describe_output
from bids_fnorm.settings import Settings, part_of
from bids_fnorm.workflow.call import Call
from bids_fnorm.workflow.corrections import bring_up_to_date
from bids_fnorm.workflow.group import assembly
from bids_fnorm.workflow.group.steps import group_steps
from bids_fnorm.workflow.option_checks import group_option_problems
from bids_fnorm.workflow.remembered import in_use
from bids_fnorm.workflow.stages.analyze import GroupWork, analyze
from bids_fnorm.workflow.unmarked import of_space

logger = logging.getLogger(__name__)

_WORKER_MB = 500  # permutations read the maps in blocks
_UNTESTED = {
    "verdict": "untested",
    "sentence": "Nothing was normalized: the dataset holds contrast maps and no runs.",
}


def analyze_maps(call: Call, dataset: ContrastMaps) -> None:
    """Run the analyses that need no runs, on the "before" arm alone."""
    settings, records = call.settings, call.records
    _check(call, dataset.maps)
    maps = [one for one in dataset.maps if is_among(settings.participant_label, one.subject)]
    workers = call.workers(_WORKER_MB)
    work = _work(records, settings, maps, dataset, workers)
    steps = [work.judging, *work.steps.values()]
    found = f"Found {len(maps)} contrast maps of {len({one.subject for one in maps})} subjects, and no runs."
    if settings.dry_run:
        call.settle(steps, of_space(records, maps[0].space))
        print(f"{found}\nStages to run:\n  analyze: {', '.join(work.steps)}")
        return
    with records.settling():
        call.settle(steps, of_space(records, maps[0].space))
        if not bring_up_to_date(records, steps, [names.report(records.out)], dry_run=False):
            return
        call.remembered.save()
        describe_output(records.out, {"maps": settings.bids_dir}, in_use(settings))
    call.log.open(records.out)
    logger.info("%s", found)
    with workers:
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
    if settings.model:
        logger.warning(
            "The maps are taken as each subject's results, so only Dataset nodes of --model apply."
        )
    contrasts = list(dict.fromkeys((one.task, one.contrast) for one in maps))
    if problems := group_option_problems(
        settings, Prospect(out, read_header(maps[0].path).grid, maps[0].space, contrasts)
    ):
        raise combined(problems)


def _work(
    records: Records, settings: Settings, maps: Sequence[ContrastMap], dataset: ContrastMaps, workers: Workers
) -> GroupWork:
    design = load_design(
        dataset.participants, sorted({one.subject for one in maps}), part_of(settings, Grouping)
    )
    offered = offers(((one.subject, one.task, Source(one.contrast, one.session)) for one in maps), {})
    announce(check_schedule(design, offered, (one.session for one in maps if one.session)))
    marks = {
        f"the map of sub-{m.subject}, {m.task}, {m.contrast}"
        + f", ses-{m.session}" * bool(m.session): fingerprint(m.path)
        for m in maps
    }
    excluded = {key for key in dataset.excluded if is_among(settings.participant_label, key[0])}
    return GroupWork(
        judging=Step("group-verdict", extras=marks),
        steps=group_steps(records, settings, design, {}, marks),
        assemble=lambda: replace(
            assembly.of_contrast_maps(settings.output_dir, maps, design), workers=workers, work=records.work
        ),
        judge=lambda _: _UNTESTED,
        left_out=[*_lacking(maps, excluded), *design.left_out],
        facts={"method": "none", "groups": design.groups or None, "why_no_groups": design.why_no_groups},
    )


def _lacking(maps: Sequence[ContrastMap], excluded: set[tuple[str, str, str]]) -> list[LeftOut]:
    have = {(one.subject, one.task, one.contrast) for one in maps if not one.session}
    subjects, contrasts = {one.subject for one in maps}, {key[1:] for key in have}
    expected = {(subject, *contrast) for subject, contrast in product(subjects, contrasts)}
    return [
        LeftOut(
            key[0],
            f"the contrast {key[2]} of {key[1]}",
            EXCLUDED if key in excluded else "they have no map of it",
        )
        for key in sorted((expected | excluded) - have)
    ]
