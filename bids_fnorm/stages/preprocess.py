"""The preprocess stage, for a dataset with no preprocessed runs at all: the papers' short pipeline."""

import logging
from dataclasses import replace

from bids_fnorm.dataset import names
from bids_fnorm.dataset.discovery import find_study
from bids_fnorm.dataset.fingerprints import fingerprint
from bids_fnorm.dataset.raw import RawSubject, find_raw
from bids_fnorm.dataset.raw_template import choose_space
from bids_fnorm.dataset.selection import is_among, is_needed
from bids_fnorm.dataset.study import LeftOut, Study
from bids_fnorm.errors import DataError, listing
from bids_fnorm.settings import Settings
from bids_fnorm.stages import raw_subject
from bids_fnorm.stages.control.call import Call
from bids_fnorm.stages.control.conflicts import settle
from bids_fnorm.stages.control.records import Records
from bids_fnorm.stages.control.steps import Step, plain
from bids_fnorm.stages.control.workers import Workers, require_repeatable

logger = logging.getLogger(__name__)

WORKER_MB = 1500


def preprocess(call: Call) -> Study | None:
    """Preprocess the subjects that the ``call`` needs, and find the result; None if the call ends here."""
    settings, first_level = call.settings, call.stages == ("reduce",)
    stage = _RawStage(settings, call.records, only_selected=first_level)
    if not settings.dry_run:
        with call.records.settling():
            stage.settle()
            call.remembered.save()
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
    return stage.study(call.settings, lost)


class _RawStage:
    """The preprocessing that one call needs: of the selected subjects ``only``, or of the template's too."""

    def __init__(self, settings: Settings, records: Records, only_selected: bool) -> None:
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
        self._settings, self._records = replace(settings, space=self.space), records
        self._found = found = find_raw(settings)
        self.subjects = {
            s: raw for s, raw in found.items() if is_needed(settings, s, is_rest=not only_selected)
        }
        self.steps = {subject: self._step(raw) for subject, raw in self.subjects.items()}
        self.folder = settings.output_dir / names.PREPROCESSED

    def describe(self, stages: tuple[str, ...]) -> str:
        """What ``--dry-run`` prints while there is preprocessing to do."""
        volumes = sum(one.run.header.volumes for raw in self.subjects.values() for one in raw.runs)
        voxel_mm = self._settings.output_voxel_mm or raw_subject.DEFAULT_VOXEL_MM
        return (
            f"Found {len(self.subjects)} subjects with raw runs; "
            f"{len(self.pending())} are to be brought to {self.space}.\n"
            f"Stages to run: preprocess, {', '.join(stages)}.\n"
            f"Memory: about {WORKER_MB} MB a worker.\n"
            f"Disk: up to about {1.6 * volumes * (3 / voxel_mm) ** 3:.0f} MB."
        )

    def study(self, settings: Settings, lost: list[LeftOut]) -> Study:
        """The preprocessed runs, and why those who were ``lost`` have none."""
        own = replace(settings, derivatives=(self.folder,), space=self.space, bids_filter_file=None)
        return find_study(own, lost)

    def settle(self) -> list[str]:
        """Refuse or discard earlier preprocessing that conflicts."""
        discarded = settle(self._records, self._settings, self.steps.values())
        if discarded and not self._settings.dry_run and not any(self.folder.glob("sub-*/**/*.nii.gz")):
            (self.folder / "dataset_description.json").unlink(missing_ok=True)  # it pins the space
        return discarded

    def pending(self) -> list[str]:
        """The subjects who are not yet preprocessed."""
        return [subject for subject, step in self.steps.items() if not self._records.is_done(step)]

    def run(self, workers: Workers) -> dict[str, Exception]:
        """Preprocess those who are pending, and return the failures."""
        calls = {s: (self._settings, self._records, self.subjects[s], self.steps[s]) for s in self.pending()}
        if calls:
            raw_subject.describe_dataset(self.folder, self._settings)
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
                    LeftOut(subject, "the study", "the dataset now has no usable raw runs of theirs")
                )
            elif record and record["result"]["failure"]:
                entries.append(LeftOut(subject, "the study", record["result"]["failure"]))
        return entries

    def _step(self, raw: RawSubject) -> Step:
        inputs = {path.name: fingerprint(path) for path in raw.files} | {"the standard space": self.space}
        return Step(f"preprocess-{raw.subject}", plain(self._settings, "output_voxel_mm"), inputs)


def _preprocess(settings: Settings, records: Records, raw: RawSubject, step: Step, wait: bool) -> None:
    with records.lock(step.name, wait):
        if not records.is_done(step):
            records.begin(step)
            done = raw_subject.preprocess_subject(raw, settings.output_dir / names.PREPROCESSED, settings)
            files = list(done.files)
            if done.failure:
                from bids_fnorm.report.subject import write_failure_report

                files.append(write_failure_report(records.out, raw.subject, done.failure))
            records.finish(step, files, {"failure": done.failure})
