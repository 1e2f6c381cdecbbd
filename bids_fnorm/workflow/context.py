"""What a worker is given: the few values that every subject's work shares."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fnorm.engine.records import Records
from bids_fnorm.grid import Grid
from bids_fnorm.outputs.description import uri
from bids_fnorm.smoothing import Smoother

_STORED_ORDER = 100


@dataclass(frozen=True)
class Cleaning:
    """How every run is cleaned and smoothed. Each field is the option of the same name."""

    confounds: str
    smoothing_fwhm: float


@dataclass(frozen=True)
class Fitting:
    """How networks are found and warps fitted. Each field is the option of the same name."""

    method: str
    n_components: int | str
    icasso_runs: int
    regularization: float | str
    random_seed: int
    subject_components: int | None = None
    back_reconstruction: str | None = None
    networks: tuple[str, ...] = ()
    dct_basis: tuple[int, ...] | None = None
    dct_penalty: str | None = None
    dct_iterations: int | None = None

    @property
    def stored_order(self) -> int:
        """How many components of a subject's runs are kept. More than are needed, to serve any model order."""
        needed = 3 * self.n_components // 2 if isinstance(self.n_components, int) else 0
        return max(_STORED_ORDER, self.subject_components or needed)

    def subject_order(self, components: int) -> int:
        """How many of a subject's components go into a group ICA of ``components``."""
        if self.back_reconstruction == "gig-ica":
            return self.subject_components or max(_STORED_ORDER, components)
        return self.subject_components or -(-3 * components // 2)


@dataclass(frozen=True)
class Context:
    """What every subject's work shares. ``links`` names the folders in BIDS URIs."""

    cleaning: Cleaning
    fitting: Fitting
    records: Records
    grid: Grid
    space: str
    links: dict[str, Path]

    @property
    def out(self) -> Path:
        """The output folder."""
        return self.records.out

    def smoothed(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """In-mask ``values`` (V, N) after ``--smoothing-fwhm``."""
        return self.smoother(mask)(values)

    def smoother(self, mask: np.ndarray) -> Smoother:
        """What applies ``--smoothing-fwhm`` within ``mask`` (X, Y, Z)."""
        return Smoother(mask, self.cleaning.smoothing_fwhm, self.grid.voxel_mm)

    def sources(self, *paths: Path | None) -> dict[str, list[str]]:
        """A sidecar's entry for the files that something was made from."""
        return {"Sources": [uri(path, self.links) for path in paths if path]}
