"""The preprocess stage, for a dataset with no preprocessed runs at all: the papers' short pipeline."""

import logging
from dataclasses import replace

from bids_fnorm.anatomy.standard_brain import choose_space
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.steps import Step
from bids_fnorm.engine.workers import Workers
from bids_fnorm.errors import DataError, listing
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.inputs.discovery import find_study
from bids_fnorm.inputs.kinds import RawRuns
from bids_fnorm.inputs.raw import RawSubject, find_raw
from bids_fnorm.inputs.request import is_among
from bids_fnorm.inputs.roots import Roots, find_roots
from bids_fnorm.inputs.study import LeftOut, Study, Unused
from bids_fnorm.outputs import names
from bids_fnorm.settings import plain
from bids_fnorm.workflow.call import Call, require_repeatable
from bids_fnorm.workflow.raw import subject as raw_subject

logger = logging.getLogger(__name__)

WORKER_MB = 1500


def preprocess(call: Call, dataset: RawRuns) -> Study | None:
    """Preprocess the subjects that the ``call`` needs, and find the result; None if the call ends here."""
    settings, first_level = call.settings, call.stages == ("reduce",)
    stage = _RawStage(call, dataset.roots, only_selected=first_level)
    if not settings.dry_run:
        with call.records.settling():
            stage.settle()
            call.remember(chosen=stage.choice)
        call.log.open(call.records.out)
        with call.workers(WORKER_MB) as workers:
            call.failures |= stage.run(workers)
    elif stage.settle() or stage.pending():
        print(stage.describe(call.stages))
        return None
    lost = stage.unusable() + call.failed
    gone = {entry.subject for entry in lost}
    kept = [s for s in stage.subjects if is_among(settings.participant_label, s) and s not in gone]
    if first_level and settings.participant_label and not settings.dry_run:
        for entry in lost:
            if entry.subject in stage.subjects:
                logger.warning("%s", entry)
        return None  # other jobs are still writing their subjects, so the study cannot be read yet
    if not kept:
        raise DataError(
            f"No selected subject could be preprocessed. {listing(lost, 6)}. Use fMRIPrep for them."
        )
    call.narrow(kept)
    return stage.study(lost)


class _RawStage:
    """The preprocessing that one call needs: of the selected subjects ``only``, or of the template's too."""

    def __init__(self, call: Call, roots: Roots, only_selected: bool) -> None:
        settings, records = call.settings, call.records
        logger.warning(
            "%s has no preprocessed runs, so the built-in short pipeline prepares them, without distortion "
            "correction. fMRIPrep is the recommended route.",
            settings.bids_dir,
        )
        raw_subject.require_ants()
        earlier = next(
            (r for name, r in records.everything().items() if name.startswith("preprocess-")), None
        )
        # Jobs must agree on the space even if only some of their machines have TemplateFlow's files.
        self.space = choose_space(
            settings.space or (earlier and earlier["inputs"]["the standard space"]) or None
        )
        self._call, self._settings, self._records = call, settings, records
        self._voxel_mm = settings.output_voxel_mm or raw_subject.DEFAULT_VOXEL_MM
        found, self.choice, self._unused = find_raw(roots, call.selection, call.demands)
        self._found = found
        self.subjects = {
            s: raw for s, raw in found.items() if call.selection.needs(s, fitted=not only_selected)
        }
        self.steps = {subject: self._step(raw) for subject, raw in self.subjects.items()}
        self.folder = settings.output_dir / names.PREPROCESSED

    def describe(self, stages: tuple[str, ...]) -> str:
        """What ``--dry-run`` prints while there is preprocessing to do."""
        volumes = sum(one.run.header.volumes for raw in self.subjects.values() for one in raw.runs)
        return (
            f"Found {len(self.subjects)} subjects with raw runs; "
            f"{len(self.pending())} are to be brought to {self.space}.\n"
            f"Stages to run: preprocess, {', '.join(stages)}.\n"
            f"Memory: about {WORKER_MB} MB a worker.\n"
            f"Disk: up to about {1.6 * volumes * (3 / self._voxel_mm) ** 3:.0f} MB."
        )

    def study(self, lost: list[LeftOut]) -> Study:
        """The preprocessed runs, and why those who were ``lost`` have none."""
        own = replace(
            self._call.selection,
            derivatives=(self.folder,),
            space=self.space,
            bids_filter_file=None,
            chosen=self.choice,
        )
        reasons = {entry.subject: entry.why for entry in lost}
        unprepared = [
            Unused(one.run.entities, reasons[subject])
            for subject, raw in self._found.items()
            if subject in reasons
            for one in raw.runs
        ]
        return find_study(find_roots(own, bool), own, self._call.demands, lost, self._unused + unprepared)

    def settle(self) -> list[str]:
        """Refuse or discard earlier preprocessing that conflicts."""
        return self._call.settle(self.steps.values(), self._call.read_otherwise(self.choice))

    def pending(self) -> list[str]:
        """The subjects who are not yet preprocessed."""
        return [subject for subject, step in self.steps.items() if not self._records.is_done(step)]

    def run(self, workers: Workers) -> dict[str, Exception]:
        """Preprocess those who are pending, and return the failures."""
        calls = {
            s: (self._records, self.subjects[s], self.steps[s], self.space, self._voxel_mm)
            for s in self.pending()
        }
        if calls:
            raw_subject.describe_dataset(self.folder, self._settings.bids_dir, self.space)
        failures = workers.all_locked("Preprocessing", _preprocess, calls)
        require_repeatable(failures, "Preprocessing")
        return failures

    def unusable(self) -> list[LeftOut]:
        """The finished subjects who have left the raw dataset, or whose registration is not to be trusted."""
        entries = []
        for path in sorted(self.folder.glob("sub-*/")):
            subject = path.name.removeprefix("sub-")
            record = self._records.read(f"preprocess-{subject}")
            if subject not in self._found:
                entries.append(
                    LeftOut(
                        subject,
                        "the study",
                        "the dataset, less --exclude, now has no usable raw runs of theirs",
                    )
                )
            elif record and record["result"]["failure"]:
                entries.append(LeftOut(subject, "the study", record["result"]["failure"]))
        return entries

    def _step(self, raw: RawSubject) -> Step:
        inputs = {path.name: fingerprint(path) for path in raw.files} | {"the standard space": self.space}
        return Step(f"preprocess-{raw.subject}", plain(self._settings, "output_voxel_mm"), inputs)


def _preprocess(records: Records, raw: RawSubject, step: Step, space: str, voxel_mm: float) -> None:
    with records.lock(step.name, wait=False):
        if not records.is_done(step):
            records.begin(step)
            done = raw_subject.preprocess_subject(raw, records.out / names.PREPROCESSED, space, voxel_mm)
            files = list(done.files)
            if done.failure:
                from bids_fnorm.report.subject import write_failure_report

                files.append(write_failure_report(records.out, raw.subject, done.failure))
            records.finish(step, files, {"failure": done.failure})
