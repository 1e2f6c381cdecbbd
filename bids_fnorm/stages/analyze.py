"""The analyze stage: the verdict, the group analyses, the summary and the report."""

import logging
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib import import_module
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.dataset import fingerprints, names
from bids_fnorm.dataset.files import read_json, write_json
from bids_fnorm.dataset.participants import GroupDesign
from bids_fnorm.dataset.study import LeftOut
from bids_fnorm.errors import DiskError, OutputError
from bids_fnorm.settings import ANALYSES, Settings
from bids_fnorm.stages.cohort import Cohort, Skipped
from bids_fnorm.stages.records import Records, Step, needing, plain, sweep
from bids_fnorm.stages.remembered import REMEMBERED

logger = logging.getLogger(__name__)

SUMMARY_FORMAT_VERSION = 1

_DESIGN = ("group_column", "groups", "covariates")
_TABLES = ("atlas", "region", "t_threshold", "fdr")


@dataclass(frozen=True)
class _Analysis:
    title: str
    options: tuple[str, ...]
    after: tuple[str, ...] = ()


# In the order they run. Each is a module of stages.analyses, and sees only the group options listed here.
_ANALYSES = {
    "glm": _Analysis("Group GLM", (*_DESIGN, "fdr")),
    "ica": _Analysis("Group ICA of the task runs", (*_DESIGN, "random_seed")),
    "before_after": _Analysis("Before and after", _TABLES, ("glm", "ica")),
    "compare": _Analysis("Comparison with other outputs", _TABLES, ("before_after",)),
    "fnc": _Analysis("Network connectivity", (*_DESIGN, "fdr", "fnc_remove_evoked"), ("ica",)),
    "classify": _Analysis("Classification", (*_DESIGN, "fnc_remove_evoked", "random_seed"), ("ica",)),
    "jica": _Analysis(
        "Joint ICA", (*_DESIGN, "fdr", "atlas", "jica_components", "jica_features", "random_seed")
    ),
}
_GROUP_OPTIONS = {option for analysis in _ANALYSES.values() for option in analysis.options}


def group_steps(
    settings: Settings, design: GroupDesign, needs: Mapping[str, str], maps: Mapping[str, str]
) -> dict[str, Step]:
    """The step of each analysis asked for, on the subjects' steps (``needs``) or on outside ``maps``."""
    asked = set(settings.analyses or ANALYSES)
    if asked & {"fnc", "classify"}:
        asked.add("ica")
    if asked & {"glm", "ica"}:
        asked.add("before_after")
    if settings.compare_with:
        asked.add("compare")
    people: dict[str, Any] = {
        f"the group of sub-{s} in participants.tsv": g for s, g in design.members.items()
    }
    for name, column in design.covariates.items():
        people |= {f"{name} of sub-{s} in participants.tsv": float(value) for s, value in column.items()}
    steps: dict[str, Step] = {}
    for name, analysis in _ANALYSES.items():
        if name in asked:
            own = {**needs, **needing(*(steps[other] for other in analysis.after if other in steps))}
            if name == "compare":  # a cheap look at other folders, which follows them as they change
                own |= {
                    str(f): fingerprints.fingerprint(names.summary(f)) for f in settings.compare_with or ()
                }
            if "groups" in analysis.options:
                own["the order of the groups"] = str(design.names)
            used = plain(settings, *analysis.options)
            files = fingerprints.of_named_files([used.get("atlas") or "", *(used.get("region") or ())])
            steps[name] = Step(
                f"group-{name}", used, files, {**maps, **(people if "groups" in used else {})}, own
            )
    return steps


def analyze(
    records: Records,
    settings: Settings,
    steps: Mapping[str, Step],
    assemble: Callable[[], Cohort],
    judge: Callable[[Cohort], dict[str, Any]],
    judging: Step,
    left_out: Sequence[LeftOut],
    facts: Mapping[str, Any],
) -> list[str]:
    """Do what is not yet done of ``judging`` and ``steps``, and report. Returns what failed, in words."""
    from bids_fnorm.report.group import write_group_report  # matplotlib is slow to import

    cohort, failures = cache(assemble), list[str]()
    described = {"left_out": str([asdict(entry) for entry in left_out]), "version": __version__}
    reporting = Step("group-report", needs=needing(judging, *steps.values()) | described)
    with records.lock("analyze"):
        stale = [step for step in (judging, *steps.values()) if not records.is_done(step)]
        for name, step in steps.items():  # in order, so that staleness passes down a chain
            if step not in stale and any(steps.get(other) in stale for other in _ANALYSES[name].after):
                stale.append(step)
        if not stale and records.is_done(reporting):
            return failures
        sweep(records.out / "group")
        records.discard(reporting.name)
        for name in _ANALYSES.keys() - steps.keys():
            records.discard(f"group-{name}")
        for step in stale:
            records.begin(step)

        if judging in stale:
            _judge(judging, judge, records, cohort())
        outcomes = {name: {"status": "not asked for", "title": _ANALYSES[name].title} for name in ANALYSES}
        for name, step in steps.items():
            try:
                if step in stale:
                    # What ran without an analysis that it builds on is recorded so, and is done again next time.
                    lacking = {
                        o: "failed"
                        for o in _ANALYSES[name].after
                        if outcomes.get(o, {}).get("status") == "failed"
                    }
                    _run(name, replace(step, needs={**step.needs, **lacking}), records, cohort())
                outcomes[name] = records.result(step)
            except (DiskError, OutputError):
                raise
            except Exception as error:  # one analysis must not cost the others, or the report
                logger.debug("%s", traceback.format_exc())
                records.discard(step.name)
                outcomes[name] = {"status": "failed", "title": _ANALYSES[name].title, "reason": str(error)}
                failures.append(f"{_ANALYSES[name].title} failed: {error}")

        summary = {
            "FormatVersion": SUMMARY_FORMAT_VERSION,
            "version": __version__,
            **facts,
            **records.result(judging),
        }
        summary |= {"left_out": [asdict(entry) for entry in left_out], "analyses": outcomes}
        write_json(names.summary(records.out), summary | {"settings": plain(settings, *REMEMBERED)})
        logger.info("Writing the report.")
        records.finish(reporting, [names.summary(records.out), write_group_report(records.out)])
    return failures


def _judge(step: Step, judge: Callable[[Cohort], dict[str, Any]], records: Records, cohort: Cohort) -> None:
    cohort = replace(cohort, note=records.journal(step))
    about = {"Description": "The voxels analysed, in both arms", "Type": "Brain"}
    cohort.write_map(cohort.mask, about, "mask", desc="analysis")
    judged = judge(cohort) | {"subjects": cohort.subjects}
    records.finish(step, records.journalled(step.name), judged)


def _run(name: str, step: Step, records: Records, cohort: Cohort) -> None:
    analysis = _ANALYSES[name]
    hidden: dict[str, Any] = dict.fromkeys(_GROUP_OPTIONS.difference(analysis.options))
    outcome: dict[str, Any] = {"status": "done", "title": analysis.title}
    logger.info("%s.", analysis.title)
    try:
        module = import_module(f"bids_fnorm.stages.analyses.{name}")
        module.run(replace(cohort, settings=replace(cohort.settings, **hidden), note=records.journal(step)))
    except Skipped as reason:
        logger.warning("%s is skipped: %s", analysis.title, reason)
        outcome |= {"status": "skipped", "reason": str(reason)}
    written, path = records.journalled(step.name), names.analysis_summary(records.out, name)
    if path in written and "headline" in read_json(path):
        outcome["headline"] = read_json(path)["headline"]
    records.finish(step, written, outcome)
