"""The reduce stage: clean one subject's rest, and keep its leading components."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, null_space

from bids_fnorm.dataset.confounds import Confounds, load_confounds
from bids_fnorm.dataset.files import read_arrays, write_arrays
from bids_fnorm.dataset.series import Gatherer, Scan, common_mask
from bids_fnorm.dataset.study import Run
from bids_fnorm.decomposition.compression import Compressed
from bids_fnorm.decomposition.order import mdl_order
from bids_fnorm.decomposition.pca import reduce_series
from bids_fnorm.errors import DataError
from bids_fnorm.registration.resample import resample
from bids_fnorm.smoothing import smooth_within
from bids_fnorm.stages.plan import Context, stored_order
from bids_fnorm.stages.records import Step, sweep
from bids_fnorm.statistics.cleaning import cleaned, equalize, nuisance_basis


@dataclass(frozen=True, eq=False)
class Rest:
    """A subject's cleaned rest within ``mask`` (X, Y, Z): unsmoothed, with unit variance in each voxel.

    ``series`` (V, K) times ``basis.T`` (K, T) is about the kept volumes. Its first ``split`` columns
    come from the first half of each run and the others from the second. ``motion`` (T, R) describes the
    head's movements, and is zero without confounds.
    """

    mask: np.ndarray
    series: np.ndarray
    split: int
    basis: np.ndarray
    motion: np.ndarray

    @property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """The series of each half."""
        return self.series[:, : self.split], self.series[:, self.split :]


def reduced_file(context: Context, subject: str, part: str) -> Path:
    """Where the "series", the whitened "components" or the "mean" image of a subject's rest is kept."""
    return context.records.work / f"sub-{subject}" / f"{part}.npz"


def load_rest(context: Context, subject: str) -> Rest:
    """What ``reduce_subject`` kept."""
    stored = read_arrays(reduced_file(context, subject, "series"))
    series = stored["series"] * stored["scales"]
    return Rest(stored["mask"], series, int(stored["split"]), stored["basis"], stored["motion"])


def reduce_subject(
    context: Context, subject: str, runs: Sequence[Run], step: Step, wait: bool = True
) -> None:
    """Reduce a subject's rest ``runs``, unless that is done."""
    records, settings, grid = context.records, context.settings, context.grid
    with records.lock(step.name, wait):
        if records.is_done(step):
            return
        if not runs:
            raise DataError("their rest is no longer in the dataset. Restore it, or add --overwrite.")
        records.begin(step)
        files = {part: reduced_file(context, subject, part) for part in ("series", "components", "mean")}
        sweep(files["series"].parent)

        scans = [Scan(run) for run in runs]
        mask = common_mask(scans, grid)
        halves = [Compressed(stored_order(settings)) for _ in range(2)]
        motion: list[list[np.ndarray]] = [[], []]
        confounds, orders = [load_confounds(run, settings.confounds) for run in runs], []
        for scan, own in zip(scans, confounds, strict=True):
            nuisance = nuisance_basis(own.with_drift(scan.run.tr), own.keep)
            series = equalize(cleaned(_gathered(scan, context, mask), own.keep, nuisance))
            smoothed = smooth_within(series, mask, settings.smoothing_fwhm or 0, grid.voxel_mm)
            if settings.n_components == "mdl":
                orders.append(mdl_order((smoothed @ null_space(nuisance.T).astype(np.float32)).T, mask))
            middle = series.shape[1] // 2
            for half, part in enumerate((slice(middle), slice(middle, None))):
                halves[half].append(smoothed[:, part], series[:, part])
                motion[half].append(_movements(own)[part])

        smoothed, series = (np.hstack([half.parts[version] for half in halves]) for version in range(2))
        reduction = reduce_series(smoothed.T, stored_order(settings))
        write_arrays(files["components"], mask=mask, **packed(reduction.whitened.T))
        write_arrays(
            files["series"],
            mask=mask,
            **packed(series),
            split=halves[0].basis.shape[1],
            basis=block_diag(*(half.basis for half in halves)),
            motion=np.vstack(motion[0] + motion[1]),
        )
        means = [resample(scan.mean, scan.grid, grid, interpolation="linear") for scan in scans]
        write_arrays(files["mean"], mask=mask, mean=np.mean(means, axis=0))
        records.finish(
            step, files.values(), _measures(scans, confounds) | {"order": max(orders, default=None)}
        )


def packed(columns: np.ndarray) -> dict[str, np.ndarray]:
    """``columns`` (V, K) as 16-bit "series" and their "scales" (K,): half the disk, and far finer than noise."""
    scales = np.maximum(np.maximum(columns.max(axis=0), -columns.min(axis=0)) / 32000, 1e-30).astype(
        np.float32
    )
    scaled = columns / scales
    return {"series": np.rint(scaled, out=scaled).astype(np.int16), "scales": scales}


def _gathered(scan: Scan, context: Context, mask: np.ndarray) -> np.ndarray:
    gatherer = Gatherer(scan, context.grid, mask)
    for chunk in scan.chunks():
        gatherer.add(chunk)
    return gatherer.series


def _movements(confounds: Confounds) -> np.ndarray:
    """Framewise displacement and the next volume's, (kept, 2): what regressing out positions leaves in."""
    if confounds.fd is None:
        return np.zeros((int(confounds.keep.sum()), 2))
    return np.column_stack([confounds.fd, np.append(confounds.fd[1:], 0)])[confounds.keep]


def _measures(scans: Sequence[Scan], confounds: Sequence[Confounds]) -> dict[str, object]:
    moves = [own.fd[own.steady] for own in confounds if own.fd is not None]
    return {
        "rest_volumes": sum(int(own.keep.sum()) for own in confounds),
        "rest_minutes": sum(own.keep.sum() * scan.run.tr for scan, own in zip(scans, confounds, strict=True))
        / 60,
        "rest_censored": sum(int((own.steady & ~own.keep).sum()) for own in confounds),
        "mean_fd_mm": float(np.concatenate(moves).mean()) if moves else None,
        "centred": any(scan.centred for scan in scans),
    }
