"""One call from start to end: check everything, then run the stages up to the level asked for."""

import logging
from contextlib import suppress
from pathlib import Path

from bids_fnorm import __version__
from bids_fnorm.dataset.checks import check_study
from bids_fnorm.dataset.destination import check_output_folder
from bids_fnorm.dataset.discovery import NoRuns, NothingPreprocessed, find_study
from bids_fnorm.dataset.statmaps import find_contrast_maps
from bids_fnorm.dataset.study import Study
from bids_fnorm.errors import LevelError, UsageError, partial_failure
from bids_fnorm.settings import LEVELS, Settings
from bids_fnorm.stages.analyze import analyze
from bids_fnorm.stages.control import resources
from bids_fnorm.stages.control.call import Call, SettingsMoved
from bids_fnorm.stages.control.logfile import log_file
from bids_fnorm.stages.control.plan import Plan
from bids_fnorm.stages.control.workers import Workers
from bids_fnorm.stages.group_level import group_work
from bids_fnorm.stages.maps_only import analyze_maps
from bids_fnorm.stages.normalize import normalize
from bids_fnorm.stages.planning import plan_call
from bids_fnorm.stages.reduce import reduce
from bids_fnorm.stages.template import make_template

logger = logging.getLogger(__name__)


def run(settings: Settings, level: str = "group") -> Path:
    """Run the stages up to ``level``, doing only what is not yet done, and return the output folder.

    ``level`` is "participant" or "group", or a numbered level. Raises ``FnormError`` for bad input, and
    after everyone else's work is done if a subject failed.
    """
    if level not in LEVELS:
        raise LevelError(f"The analysis level must be one of {', '.join(LEVELS)}; got {level!r}.")
    check_output_folder(settings)
    with log_file() as log:
        logger.info("bids-fnorm %s, level %s.", __version__, level)
        while True:
            with suppress(SettingsMoved):
                _attempt(Call(settings, level, log))
                return settings.output_dir


def _attempt(call: Call) -> None:
    study, problems = _find(call), []
    if study and (plan := plan_call(call, check_study(study, call.settings))):
        with call.workers(resources.worker_mb(plan.study, plan.context.grid, call.settings)) as workers:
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
    call.failures |= normalize(plan, workers, [s for s in plan.selected if s not in call.failures])
    subjects = [subject for subject in plan.selected if subject not in call.failures]
    if "analyze" not in call.stages or not subjects:
        return []
    return analyze(call.records, call.settings, group_work(plan, workers, subjects, call.failed))


def _find(call: Call) -> Study | None:
    """The preprocessed runs; None if there is no more to do with this dataset."""
    try:
        study = find_study(call.settings)
    except NothingPreprocessed:
        from bids_fnorm.stages.preprocess import preprocess  # slow to import, and seldom needed

        return preprocess(call)
    except NoRuns:
        if not (maps := find_contrast_maps(call.settings)):
            raise
        analyze_maps(call, maps)
        return None
    if call.records.has_any("preprocess"):
        raise UsageError(
            f"{call.records.out} was made from raw runs, and the dataset now has preprocessed ones. "
            "The two are never mixed: choose another output folder."
        )
    if call.settings.output_voxel_mm:
        logger.warning("--output-voxel-mm applies to raw runs only; these keep their own grid.")
    return study
