"""One call from start to end: check everything, then run the stages up to the level asked for."""

import logging
from contextlib import suppress
from pathlib import Path

from bids_fnorm import __version__
from bids_fnorm.engine.logfile import log_file
from bids_fnorm.engine.machine import refuse_windows
from bids_fnorm.engine.workers import Workers
from bids_fnorm.environment import allow_no_home
from bids_fnorm.errors import LevelError, UsageError, partial_failure
from bids_fnorm.inputs.checks import check_study
from bids_fnorm.inputs.contrast_maps import ContrastMaps
from bids_fnorm.inputs.discovery import find_study
from bids_fnorm.inputs.kinds import PreprocessedRuns, RawRuns, look_at
from bids_fnorm.inputs.study import Study
from bids_fnorm.settings import LEVELS, Settings
from bids_fnorm.workflow import resources
from bids_fnorm.workflow.call import Call, SettingsMoved
from bids_fnorm.workflow.corrections import expired_subjects
from bids_fnorm.workflow.destination import check_format_versions, check_output_folder
from bids_fnorm.workflow.group.of_contrast_maps import analyze_maps
from bids_fnorm.workflow.group.of_runs import group_work
from bids_fnorm.workflow.group.run_table import account_for_runs
from bids_fnorm.workflow.plan import Plan
from bids_fnorm.workflow.planning import plan_call
from bids_fnorm.workflow.stages.analyze import analyze
from bids_fnorm.workflow.stages.normalize import normalize
from bids_fnorm.workflow.stages.reduce import reduce
from bids_fnorm.workflow.stages.template import make_template

logger = logging.getLogger(__name__)


def run(settings: Settings, level: str = "group") -> Path:
    """Run the stages up to ``level``, doing only what is not yet done, and return the output folder.

    ``level`` is "participant" or "group", or a numbered level. Raises ``FnormError`` for bad input, and
    after everyone else's work is done if a subject failed.
    """
    if level not in LEVELS:
        raise LevelError(f"The analysis level must be one of {', '.join(LEVELS)}; got {level!r}.")
    refuse_windows()
    allow_no_home()
    check_output_folder(settings)
    check_format_versions(settings.output_dir)
    with log_file() as log:
        logger.info("bids-fnorm %s, level %s.", __version__, level)
        while True:
            with suppress(SettingsMoved):
                _attempt(Call(settings, level, log))
                return settings.output_dir


def _attempt(call: Call) -> None:
    study, problems = None, []
    match look_at(call.selection):
        case PreprocessedRuns() as runs:
            study = _preprocessed(call, runs)
        case RawRuns() as raw:
            from bids_fnorm.workflow.stages.preprocess import preprocess  # slow to import, and seldom needed

            study = preprocess(call, raw)
        case ContrastMaps() as maps:
            analyze_maps(call, maps)
    if study and (plan := plan_call(call, check_study(study, call.selection, call.demands))):
        with call.workers(
            resources.worker_mb(plan.study, plan.context.grid, plan.context.fitting.n_components)
        ) as workers:
            problems = _run_stages(call, plan, workers)
    problems = [f"sub-{subject} failed: {error}" for subject, error in call.failures.items()] + problems
    if problems:
        raise partial_failure(problems)


def _run_stages(call: Call, plan: Plan, workers: Workers) -> list[str]:
    """Returns the failures of the group analyses, in words."""
    if "template" not in call.stages:
        call.failures |= reduce(plan, workers, plan.unwarped())
        return []
    call.failures |= make_template(plan, workers)
    if "normalize" not in call.stages:
        return []
    pending = expired_subjects(call.records).union(plan.selected).difference(call.failures)
    call.failures |= normalize(plan, workers, [s for s in plan.study.subjects if s in pending])
    subjects = [subject for subject in plan.selected if subject not in call.failures]
    if "analyze" not in call.stages or not subjects:
        return []
    account_for_runs(plan, subjects, call.failed)
    return analyze(call.records, call.settings, group_work(plan, workers, subjects, call.failed))


def _preprocessed(call: Call, dataset: PreprocessedRuns) -> Study:
    if call.records.has_any("preprocess"):
        raise UsageError(
            f"{call.records.out} was made from raw runs, and the dataset now has preprocessed ones. "
            "The two are never mixed: choose another output folder."
        )
    if call.settings.output_voxel_mm:
        logger.warning("--output-voxel-mm applies to raw runs only; these keep their own grid.")
    return find_study(dataset.roots, call.selection, call.demands)
