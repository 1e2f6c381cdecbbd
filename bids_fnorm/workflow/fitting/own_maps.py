"""One subject's maps of the group's networks."""

from dataclasses import dataclass

import numpy as np

from bids_fnorm.correlation import column_products, standardized, standardized_columns
from bids_fnorm.decomposition.backreconstruction import back_reconstruct
from bids_fnorm.decomposition.icasso import GroupICA
from bids_fnorm.decomposition.pca import GroupPCA, reduce_series
from bids_fnorm.decomposition.subject_maps import network_courses, network_maps, network_sums
from bids_fnorm.errors import DataError
from bids_fnorm.formats.files import read_arrays, write_arrays
from bids_fnorm.smoothing import Smoother
from bids_fnorm.statistics.cleaning import explained
from bids_fnorm.workflow.context import Context, Fitting
from bids_fnorm.workflow.fitting.networks import GroupNetworks, on_mask
from bids_fnorm.workflow.fitting.reduced import Reduced, load_reduced, reduced_file

_RELIABILITY_FWHM_MM = 6.0


@dataclass(frozen=True, eq=False)
class OwnMaps:
    """A subject's maps (V, C) within their own mask, from the ``whole`` of their fitted runs and from its ``halves``.

    ``reliability`` (C,) is the correlation between the halves' dual-regression maps. ``motion`` (C,) is the
    share of each time course that head movement explains, and NaN if that was not measured.
    """

    whole: np.ndarray
    halves: tuple[np.ndarray, ...]
    reliability: np.ndarray
    motion: np.ndarray


def own_maps(context: Context, reduced: Reduced, networks: GroupNetworks, tuned: bool = False) -> OwnMaps:
    """One subject's maps of the group's networks; those of the halves only if the subject is ``tuned`` on."""
    fitting, grid = context.fitting, context.grid
    group, volumes = networks.maps[reduced.mask], len(reduced.basis)
    sums = network_sums(reduced.series, group)
    halves = tuple(
        network_maps(half, group, volumes // 2, networks.artefacts, own)
        for half, own in zip(reduced.halves, np.vsplit(sums, [reduced.split]), strict=True)
    )
    # Measured alike for every method, so that all judge the same components to be networks. GICA3's maps
    # echo the group's, and would make noise look reliable.
    smoother = Smoother(reduced.mask, _RELIABILITY_FWHM_MM, grid.voxel_mm)
    first, second = (standardized_columns(smoother(half)) for half in halves)
    if _back_reconstruction(fitting) is None:
        whole = network_maps(reduced.series, group, volumes, networks.artefacts, sums)
    else:
        smoothed = context.smoothed(reduced.series, reduced.mask)
        whole = _reconstructed(smoothed, reduced.mask, networks, fitting)
        if tuned:
            parts = np.hsplit(smoothed, [reduced.split])
            halves = tuple(_half(half, reduced.mask, networks, fitting) for half in parts)
    motion = np.maximum(
        explained(reduced.basis @ network_courses(reduced.series, group, sums), reduced.motion), 0
    )
    return OwnMaps(whole, halves if tuned else (), column_products(first, second) / len(first), motion)


def keep_maps(
    context: Context, subject: str, maps: OwnMaps, mask: np.ndarray, networks: GroupNetworks
) -> None:
    """Keep a member's ``maps`` within ``mask`` until their warp is written, to save finding them again."""
    kept = {name: getattr(maps, name) for name in ("whole", "reliability", "motion")}
    write_arrays(reduced_file(context, subject, "maps"), **kept, mask=mask, mark=_mark(networks))


def taken_maps(context: Context, subject: str, networks: GroupNetworks) -> tuple[OwnMaps, np.ndarray]:
    """A subject's maps and their mask (X, Y, Z): those that were kept for these ``networks``, or else new ones."""
    if (path := reduced_file(context, subject, "maps")).exists():
        kept = read_arrays(path)
        path.unlink()
        if np.array_equal(kept["mark"], _mark(networks)):
            return OwnMaps(kept["whole"], (), kept["reliability"], kept["motion"]), kept["mask"]
    reduced = load_reduced(context, subject)
    return own_maps(context, reduced, networks), reduced.mask


def _mark(networks: GroupNetworks) -> np.ndarray:
    return networks.maps[networks.mask][::97]


def _back_reconstruction(fitting: Fitting) -> str | None:
    """The GIFT method that gives subject maps from smoothed runs; None for our own, from unsmoothed ones."""
    if fitting.method in ("fnorm", "mfnorm"):
        return fitting.back_reconstruction or "gica3"
    return None if fitting.back_reconstruction == "dual-regression" else fitting.back_reconstruction


def _reconstructed(
    smoothed: np.ndarray, own: np.ndarray, networks: GroupNetworks, fitting: Fitting
) -> np.ndarray:
    maps, unmixing = networks.maps[networks.mask].T, np.array(networks.decomposition["Unmixing"], float)
    pca = GroupPCA(
        np.linalg.inv(unmixing).astype(np.float32) @ maps,
        np.array(networks.decomposition["Eigenvalues"], float),
    )
    reduction = reduce_series(on_mask(smoothed, own, networks.mask).T, fitting.subject_order(len(maps)))
    method = _back_reconstruction(fitting) or "dual-regression"
    found = back_reconstruct(method, reduction, pca, GroupICA(maps, unmixing, np.ones(len(maps))))[0]
    return on_mask(standardized(found).T, networks.mask, own)


def _half(smoothed: np.ndarray, own: np.ndarray, networks: GroupNetworks, fitting: Fitting) -> np.ndarray:
    try:
        return _reconstructed(smoothed, own, networks, fitting)
    except DataError:  # too few volumes to tell the components apart, which a ridge regression can bear
        return standardized(network_maps(smoothed, networks.maps[own]).T).T
