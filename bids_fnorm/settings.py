"""The settings of one call. ``None`` means: as the output folder remembers, or else the default."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

METHODS = ("diffeo", "fnorm", "mfnorm", "sst")
ANALYSES = ("glm", "ica", "fnc", "classify", "jica")
CONFOUND_STRATEGIES = ("basic", "none", "motion", "full", "compcor", "gsr")
BACK_RECONSTRUCTIONS = ("dual-regression", "gica3", "gica", "gig-ica")
PENALTIES = ("membrane", "bending")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the command line takes; each field is the option of the same name."""

    bids_dir: Path
    output_dir: Path

    participant_label: tuple[str, ...] | None = None
    session_label: tuple[str, ...] | None = None
    task: tuple[str, ...] | None = None
    rest_task: str | None = None
    space: str | None = None
    bids_filter_file: Path | None = None
    derivatives: tuple[Path, ...] | None = None
    output_voxel_mm: float | None = None

    confounds: str | None = None
    smoothing_fwhm: float | None = None

    n_components: int | Literal["mdl"] | None = None
    subject_components: int | None = None
    icasso_runs: int | None = None
    back_reconstruction: str | None = None
    networks: tuple[str, ...] | None = None
    template: Path | None = None
    template_label: tuple[str, ...] | None = None

    method: str | None = None
    regularization: float | Literal["auto"] | None = None
    dct_basis: tuple[int, ...] | None = None
    dct_penalty: str | None = None
    dct_iterations: int | None = None

    contrast: tuple[str, ...] | None = None
    model: Path | None = None

    analyses: tuple[str, ...] | None = None
    group_column: str | None = None
    groups: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    atlas: str | None = None
    region: tuple[str, ...] | None = None
    t_threshold: tuple[float, ...] | None = None
    fdr: float | None = None
    fnc_remove_evoked: bool | None = None
    jica_components: int | Literal["mdl"] | None = None
    jica_features: tuple[str, ...] | None = None
    compare_with: tuple[Path, ...] | None = None

    random_seed: int | None = None
    nprocs: int | None = None
    mem_mb: int | None = None
    work_dir: Path | None = None
    dask_scheduler: str | None = None
    dry_run: bool = False
    overwrite: bool = False
