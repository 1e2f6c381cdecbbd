"""The group level on a dataset that holds contrast maps and no runs."""

import logging
from collections.abc import Sequence

from bids_fnorm.dataset.description import describe_output
from bids_fnorm.dataset.fingerprints import fingerprint
from bids_fnorm.dataset.headers import read_header
from bids_fnorm.dataset.participants import load_design
from bids_fnorm.dataset.selection import is_among
from bids_fnorm.dataset.statmaps import ContrastMap, find_participants
from bids_fnorm.errors import UsageError, combined, partial_failure
from bids_fnorm.settings import Settings
from bids_fnorm.stages import cohorts
from bids_fnorm.stages.analyze import analyze, group_steps
from bids_fnorm.stages.conflicts import settle
from bids_fnorm.stages.logfile import LogFile
from bids_fnorm.stages.options import group_option_problems
from bids_fnorm.stages.records import Records, Step
from bids_fnorm.stages.remembered import Remembered, in_use
from bids_fnorm.stages.workers import Workers

logger = logging.getLogger(__name__)

_UNTESTED = {
    "verdict": "untested",
    "sentence": "Nothing was normalized: the dataset holds contrast maps and no runs.",
}


def analyze_maps(
    remembered: Remembered,
    settings: Settings,
    records: Records,
    maps: Sequence[ContrastMap],
    at_group_level: bool,
    log: LogFile,
) -> None:
    """Run the analyses that need no runs, on the "before" arm alone."""
    if not at_group_level:
        raise UsageError(
            f"{settings.bids_dir} holds contrast maps and no runs. Only the group level applies to it."
        )
    if records.read("template"):
        raise UsageError(
            f"{records.out} holds a normalized study. Choose another output folder for these maps."
        )
    contrasts = list(dict.fromkeys((one.task, one.contrast) for one in maps))
    if problems := group_option_problems(settings, read_header(maps[0].path).grid, contrasts):
        raise combined(problems)
    maps = [one for one in maps if is_among(settings.participant_label, one.subject)]
    subjects = sorted({one.subject for one in maps})
    design = load_design(
        find_participants(settings), subjects, settings.group_column, settings.groups, settings.covariates
    )
    marks = {
        f"the map of sub-{one.subject}, {one.task}, {one.contrast}": fingerprint(one.path) for one in maps
    }
    steps, judging = group_steps(settings, design, {}, marks), Step("group-verdict", extras=marks)
    found = f"Found {len(maps)} contrast maps of {len(subjects)} subjects, and no runs."
    if settings.dry_run:
        settle(records, settings, [judging, *steps.values()])
        print(f"{found}\nStages to run:\n  analyze: {', '.join(steps)}")
        return

    with records.settling():
        settle(records, settings, [judging, *steps.values()])
        remembered.save()
        describe_output(records.out, {"maps": settings.bids_dir}, in_use(settings))
    log.open(records.out)
    logger.info("%s", found)
    facts = {"method": "none", "groups": design.names, "why_no_groups": design.why_no_groups}
    with Workers(1):
        failures = analyze(
            records,
            settings,
            steps,
            lambda: cohorts.of_contrast_maps(settings, maps, design),
            lambda _: _UNTESTED,
            judging,
            design.left_out,
            facts,
        )
    if failures:
        raise partial_failure(failures)
