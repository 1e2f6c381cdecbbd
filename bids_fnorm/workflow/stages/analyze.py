"""The analyze stage: the verdict, the group analyses, the summary and the report."""

import logging
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.analyses.catalogue import CATALOGUE, CHOICES
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.errors import DiskError, OutputError
from bids_fnorm.formats.files import read_json, sweep
from bids_fnorm.inputs.study import LeftOut
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import arm_for, write_group_summary
from bids_fnorm.settings import Settings, part_of, plain
from bids_fnorm.workflow.remembered import REMEMBERED

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class GroupWork:
    """The verdict's step (``judging``) and the analyses' ``steps``, and all that they and the summary need.

    ``assemble`` makes the cohort, and is called only if there is work to do. ``judge`` returns the
    verdict's part of the summary, and ``facts`` is the part that describes the study.
    """

    judging: Step
    steps: Mapping[str, Step]
    assemble: Callable[[], Cohort]
    judge: Callable[[Cohort], dict[str, Any]]
    left_out: Sequence[LeftOut]
    facts: Mapping[str, Any]


def analyze(records: Records, settings: Settings, work: GroupWork) -> list[str]:
    """Do what is not yet done of ``work``, and report. Returns what failed, in words."""

    cohort, left_out = cache(work.assemble), [asdict(entry) for entry in work.left_out]
    described = {"left_out": str(left_out), "version": __version__}
    reporting = Step("group-report", needs=needing(work.judging, *work.steps.values()) | described)
    with records.lock("analyze"):
        stale = _stale(records, work)
        if not stale and records.is_done(reporting):
            return []
        _clear(records, stale, [reporting.name, *(f"group-{n}" for n in CATALOGUE if n not in work.steps)])
        if work.judging in stale:
            _judge(records, work, cohort())
        outcomes = _outcomes(records, settings, work, stale, cohort)
        for outcome in outcomes.values():
            left_out += [entry for entry in outcome.pop("left_out", ()) if entry not in left_out]

        summary = {**work.facts, **records.result(work.judging)}
        summary |= {"left_out": left_out, "analyses": outcomes, "settings": plain(settings, *REMEMBERED)}
        summary["arm_to_report"] = arm_for(summary["verdict"])
        path = write_group_summary(records.out, summary)
        logger.info("Writing the report.")
        records.finish(reporting, [path, _write_report(records.out)])
    failed = [outcome for outcome in outcomes.values() if outcome["status"] == "failed"]
    return [f"{outcome['title']} failed: {outcome['reason']}" for outcome in failed]


def _write_report(out: Path) -> Path:
    # matplotlib is slow to import
    from bids_fnorm.analyses.verdict import section, warps_section
    from bids_fnorm.analyses.verdict.headline import headline
    from bids_fnorm.report.group import write_group_report

    results = [section.build(out), *(one.module("section").build(out) for one in CATALOGUE.values())]
    works = {citation: work for analysis in CATALOGUE.values() for citation, work in analysis.works.items()}
    return write_group_report(out, headline(out), [*results, warps_section.build(out)], works)


def _stale(records: Records, work: GroupWork) -> list[Step]:
    """The steps that are not done, and those that build on them."""
    stale = [] if records.is_done(work.judging) else [work.judging]
    for name, step in work.steps.items():  # in order, so that staleness passes down a chain
        earlier = [work.steps.get(other) for other in CATALOGUE[name].after]
        if not records.is_done(step) or any(one in stale for one in earlier):
            stale.append(step)
    return stale


def _clear(records: Records, stale: list[Step], unwanted: list[str]) -> None:
    sweep(records.out / "group")
    for name in unwanted:
        records.discard(name)
    for step in stale:
        records.begin(step)


def _judge(records: Records, work: GroupWork, cohort: Cohort) -> None:
    cohort = replace(cohort, journal=records.journal(work.judging))
    about = {
        "Description": "The voxels that the tasks share, or the widest task's if they share too few",
        "Type": "Brain",
    }
    cohort.write_map(cohort.mask, about, "mask", desc="analysis")
    for task, mask in cohort.task_masks.items():
        about["Description"] = "The voxels analysed in this task, in both arms: those with data in everyone"
        cohort.write_map(mask, about, "mask", task=task, desc="analysis")
    judged = work.judge(cohort) | {"subjects": cohort.subjects, "space": cohort.space}
    records.finish(work.judging, records.journalled(work.judging.name), judged)


def _outcomes(
    records: Records, settings: Settings, work: GroupWork, stale: list[Step], cohort: Callable[[], Cohort]
) -> dict[str, dict[str, Any]]:
    """Run the ``stale`` analyses, and return what became of every one."""
    outcomes = {name: {"status": "not asked for", "title": CATALOGUE[name].title} for name in CHOICES}
    for name, step in work.steps.items():
        if step in stale:
            outcomes[name] = _attempt(records, settings, name, step, cohort, outcomes)
        else:
            outcomes[name] = records.result(step)
    return outcomes


def _attempt(
    records: Records,
    settings: Settings,
    name: str,
    step: Step,
    cohort: Callable[[], Cohort],
    earlier: Mapping[str, Any],
) -> dict[str, Any]:
    """The outcome of one analysis. Its failure must not cost the others, or the report."""
    analysis = CATALOGUE[name]
    # What ran without an analysis that it builds on is recorded so, and is done again next time.
    lacking = {
        other: "failed" for other in analysis.after if earlier.get(other, {}).get("status") == "failed"
    }
    try:
        _run(records, settings, name, replace(step, needs={**step.needs, **lacking}), cohort())
    except (DiskError, OutputError):
        raise
    except Exception as error:
        logger.debug("%s", traceback.format_exc())
        records.discard(step.name)
        return {"status": "failed", "title": analysis.title, "reason": str(error)}
    return records.result(step)


def _run(records: Records, settings: Settings, name: str, step: Step, cohort: Cohort) -> None:
    analysis = CATALOGUE[name]
    outcome: dict[str, Any] = {"status": "done", "title": analysis.title}
    logger.info("%s.", analysis.title)
    cohort = replace(cohort, journal=records.journal(step), left_out=[], notes=[])
    try:
        analysis.module("analysis").run(cohort, part_of(settings, analysis.options))
    except Skipped as reason:
        # What the data never allowed is no fault, unless it was asked for by name.
        was_asked = name in (settings.analyses or ()) or analysis.asked_by is not None
        logger.log(
            logging.WARNING if was_asked else logging.INFO, "%s is skipped: %s", analysis.title, reason
        )
        outcome |= {"status": "skipped", "reason": str(reason), "asked_for": was_asked}
    written, path = records.journalled(step.name), names.analysis_summary(records.out, name)
    if path in written and "headline" in (found := read_json(path)):
        outcome["headline"] = found["headline"]
    records.finish(step, written, outcome | {"left_out": [asdict(entry) for entry in cohort.left_out]})
