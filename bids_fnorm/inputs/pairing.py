"""The one place that pairs files: by their entities and BIDS inheritance, never by position."""

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_fnorm.errors import DataError, FnormError, MissingInputError, listing
from bids_fnorm.formats.files import has_content, read_json
from bids_fnorm.formats.fingerprints import fingerprint
from bids_fnorm.formats.images import IMAGE_EXTENSIONS
from bids_fnorm.inputs.file_names import Named, parse_name, scan_key
from bids_fnorm.inputs.outliers import read_dummy_count, read_outliers
from bids_fnorm.inputs.request import Selection
from bids_fnorm.inputs.study import Run
from bids_fnorm.inputs.timing import corrects_unsaid, read_run_header, run_timing, unsaid_start

logger = logging.getLogger(__name__)

# The rest of a raw sidecar, such as SliceTiming, is no longer true after preprocessing.
_STILL_TRUE = ("RepetitionTime", "VolumeTiming", "TaskName")
_DUMMIES = "The start is later by the dummy scans that XCP-D removed"
_DUMMIES_UNKNOWN = "XCP-D's *_desc-linc_qc.tsv is missing, so it is taken to have removed no dummy scans"


class Companions:
    """Finds what belongs with each of ``bolds``, in its own dataset and in the one at ``raw``."""

    def __init__(self, bolds: Collection[Named], raw: Path | None) -> None:
        self._raw = raw
        self._passed_over: set[Path] = set()
        self._folders: dict[Path, list[Named]] = {}
        self._sidecars: dict[Path, dict[str, Any]] = {}
        self._spellings: dict[frozenset[tuple[str, str]], set[str | None]] = {}
        for bold in bolds:
            self._spellings.setdefault(scan_key(bold.acquisition), set()).add(bold.entities.get("run"))

    def run(self, bold: Named, is_rest: bool, selection: Selection) -> Run:
        """The run in ``bold``, with its timing and all that belongs with it."""
        header = read_run_header(bold.path)
        sidecar, sources = self.sidecar(bold)
        tr, stated = run_timing(header, sidecar, sources)
        start_time, start_basis = self._start(bold, sidecar, tr, stated, selection.slice_time_ref)
        outliers = _closest(bold, self._of_scan(bold, "outliers", [".tsv"])) if bold.is_denoised else None
        if outliers and (dummies := self._dummy_volumes(bold)) != 0 and (dummies or not is_rest):
            start_time += (dummies or 0) * tr
            start_basis = "; ".join(filter(None, [start_basis, _DUMMIES if dummies else _DUMMIES_UNKNOWN]))
        events, hidden = (
            (None, None) if is_rest else self._events(bold, selection.rules.finds_events_of_echoes)
        )
        return Run(
            subject=bold.entities["sub"],
            task=bold.entities["task"],
            session=bold.entities.get("ses"),
            entities=bold.acquisition,
            is_rest=is_rest,
            bold=bold.path,
            mask=self._mask(bold) if bold.space else None,
            confounds=self._confounds(bold) if bold.space else None,
            events=events,
            sidecar=sidecar,
            header=header,
            tr=tr,
            start_time=start_time,
            start_basis=start_basis,
            outliers=read_outliers(outliers, header) if outliers else None,
            hidden_events=hidden,
            fd_threshold=selection.fd_threshold,
            rules=selection.rules,
        )

    def _start(
        self, bold: Named, sidecar: dict[str, Any], tr: float, stated: float, share: float | None
    ) -> tuple[float, str | None]:
        """The start time in seconds, and what it rests on unless that is the ``stated`` one alone."""
        start, basis, described = stated, None, bold.root / "dataset_description.json"
        corrected = sidecar.get("SliceTimingCorrected")
        if share is not None:
            start, basis = share * tr, "--slice-time-ref sets the start time"
            if "StartTime" in sidecar and abs(start - stated) > 0.1 * tr:
                basis += f", though the run's StartTime is {stated:.3g} s"
        elif sidecar.get("StartTime") is None and corrected is not False:
            if bold.space and has_content(described) and corrects_unsaid(self._read(described)):
                start, basis = unsaid_start(bold.root, self._slice_times(bold), tr)
            elif corrected:
                basis = "Slice timing was corrected but StartTime is not given, so 0 is used"
            basis = basis and f"{basis} (--slice-time-ref changes it)"
        return start, basis

    def _dummy_volumes(self, bold: Named) -> int | None:
        """How many volumes XCP-D took off the start; None if nothing tells."""
        tables = [
            file
            for file in self._of_scan(bold, "qc", [".tsv", ".csv"])
            if file.entities.get("desc") == "linc"
        ]
        return read_dummy_count(tables[0].path) if tables else None

    def _slice_times(self, bold: Named) -> object:
        """The scan's SliceTiming as it was acquired, which is the same in every echo."""
        times = None
        for root in self._roots(bold):
            for level in self._inherited(bold, root, "bold", ".json", of_echoes=True):
                for file in sorted(level, key=lambda file: _likeness(bold, file)):
                    with suppress(FnormError):  # ``sidecar`` has told of it
                        times = self._read(file.path).get("SliceTiming", times)
        return times

    def _mask(self, bold: Named) -> Path | None:
        """The brain mask of the same scan, space and resolution."""
        wanted = (bold.space, bold.entities.get("res"), "brain")
        masks = [
            file
            for file in self._of_scan(bold, "mask", IMAGE_EXTENSIONS)
            if (file.space, file.entities.get("res"), file.entities.get("desc", "brain")) == wanted
        ]
        return _closest(bold, masks)

    def _confounds(self, bold: Named) -> Path | None:
        """The confounds of the same scan, under their present name or the one before fMRIPrep 20.2."""
        for suffix in ("timeseries", "regressors"):
            tables = self._of_scan(bold, suffix, [".tsv"])
            if tables := [file for file in tables if file.entities.get("desc") == "confounds"]:
                return _closest(bold, tables)
        return None

    def events(self, bold: Named) -> Path | None:
        """The events file in the nearest folder, and there the most specific; of equals, the derivative's own."""
        return self._events(bold, of_echoes=True)[0]

    def _events(self, bold: Named, of_echoes: bool) -> tuple[Path | None, Path | None]:
        """The ``events``, and the file that would apply without them."""
        levels = [
            level
            for root in self._roots(bold)
            for level in self._inherited(bold, root, "events", ".tsv", of_echoes)
        ]
        own = scan_key(bold.entities)

        def rank(file: Named) -> tuple[int, int, bool]:
            depth = len(file.path.relative_to(file.root).parts)
            return depth, len(scan_key(file.entities) & own), scan_key(file.entities) <= own

        ranks = sorted({(rank(file), n) for n, level in enumerate(levels) for file in level}, reverse=True)
        if not ranks:
            return None, None
        best, *others = ([file for file in levels[n] if rank(file) == place] for place, n in ranks)
        if not ranks[0][0][2] and len({fingerprint(file.path) for file in best}) == 1:
            best = best[:1]  # each echo has a copy
        return _closest(bold, best), others[0][0].path if others else None

    def sidecar(self, bold: Named) -> tuple[dict[str, Any], dict[str, Path]]:
        """The inherited metadata, and the file that each field came from."""
        fields: dict[str, Any] = {}
        sources: dict[str, Path] = {}
        unread: dict[Path, FnormError] = {}
        has_own_tr = False
        for root in self._roots(bold):
            for level in self._inherited(bold, root, "bold", ".json"):
                for file in sorted(level, key=lambda file: _likeness(bold, file)):
                    try:
                        content = self._read(file.path)
                    except FnormError as problem:
                        if root == bold.root:
                            raise
                        unread[file.path], content = problem, {}
                    for key, value in content.items():
                        if root == bold.root or key in _STILL_TRUE:
                            fields[key], sources[key] = value, file.path
                    has_own_tr |= root == bold.root and "RepetitionTime" in content
        # A raw sidecar only stands in for what the derivative's own leaves out.
        for path, fault in unread.items():
            if not has_own_tr:
                raise fault
            if path not in self._passed_over:
                logger.warning(
                    "A raw sidecar that the preprocessed runs do not need is passed over: %s", fault
                )
                self._passed_over.add(path)
        return fields, sources

    def _read(self, path: Path) -> dict[str, Any]:
        if path not in self._sidecars:
            self._sidecars[path] = read_json(path)
        return self._sidecars[path]

    def _roots(self, bold: Named) -> list[Path]:
        return [self._raw, bold.root] if self._raw else [bold.root]

    def _of_scan(self, bold: Named, suffix: str, extensions: Collection[str]) -> list[Named]:
        """Files beside ``bold`` from the same scan. Some fMRIPrep versions name them after one echo."""
        loose = ("echo", "part")
        return [
            file
            for file in self._files(bold, bold.root, bold.path.parent, suffix, extensions)
            if scan_key(file.acquisition, loose) == scan_key(bold.acquisition, loose) and file.is_magnitude
        ]

    def _inherited(
        self, bold: Named, root: Path, suffix: str, extension: str, of_echoes: bool = False
    ) -> Iterator[list[Named]]:
        """The files that apply to ``bold`` in each folder, from ``root`` down; or to the echoes that it combines."""
        own, inner = scan_key(bold.entities), bold.path.relative_to(bold.root)
        loose = {"echo", "part"} - bold.entities.keys() if of_echoes else set()
        for folder in reversed(inner.parents):
            files = self._files(bold, root, root / folder, suffix, [extension])
            yield [file for file in files if scan_key(file.entities, loose) <= own]

    def _files(
        self, bold: Named, root: Path, folder: Path, suffix: str, extensions: Collection[str]
    ) -> list[Named]:
        if folder not in self._folders:
            try:
                paths = sorted(folder.iterdir()) if folder.is_dir() else []
            except OSError as error:
                raise MissingInputError(f"Cannot list {folder}. Check its permissions.") from error
            self._folders[folder] = [file for path in paths if (file := parse_name(root, path))]
        # If run-01 and run-1 are two runs, neither may take the other's files.
        taken = self._spellings[scan_key(bold.acquisition)] - {bold.entities.get("run")}
        return [
            file
            for file in self._folders[folder]
            if file.suffix == suffix
            and file.extension in extensions
            and file.entities.get("run") not in taken
        ]


def _likeness(bold: Named, file: Named) -> tuple[int, int]:
    shared = len(scan_key(file.entities) & scan_key(bold.entities))
    return shared, -len(file.entities.items() - bold.entities.items())


def _closest(bold: Named, files: list[Named]) -> Path | None:
    best = max((_likeness(bold, file) for file in files), default=None)
    paths = [file.path for file in files if _likeness(bold, file) == best]
    if len(paths) > 1:
        raise DataError(f"{listing(paths)} apply equally to {bold.path.name}. Remove or rename all but one.")
    return paths[0] if paths else None
