"""The group's networks: group ICA of the rest, each subject's maps of them, and the choice among them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.correlation import column_products, standardized, standardized_columns
from bids_fnorm.dataset.anatomy import tissue_maps
from bids_fnorm.dataset.files import read_arrays
from bids_fnorm.dataset.images import read_image
from bids_fnorm.dataset.known_networks import named_networks
from bids_fnorm.dataset.names import IMAGE_EXTENSIONS
from bids_fnorm.decomposition.backreconstruction import back_reconstruct
from bids_fnorm.decomposition.icasso import GroupICA, group_ica
from bids_fnorm.decomposition.pca import GroupPCA, group_pca, reduce_series
from bids_fnorm.decomposition.requests import pick_networks
from bids_fnorm.decomposition.selection import describe_components
from bids_fnorm.decomposition.subject_maps import network_courses, network_maps
from bids_fnorm.errors import DataError, UsageError
from bids_fnorm.grid import Grid, unmask
from bids_fnorm.registration.resample import resample
from bids_fnorm.settings import Settings
from bids_fnorm.smoothing import smooth_within
from bids_fnorm.stages.plan import Context, subject_order
from bids_fnorm.stages.reduce import Rest, reduced_file
from bids_fnorm.statistics.cleaning import explained

logger = logging.getLogger(__name__)

_RELIABILITY_FWHM_MM = 6.0
_FUSED_BY_DEFAULT = 4  # as in the 2015 paper


@dataclass(frozen=True, eq=False)
class GroupNetworks:
    """The group's ``maps`` (X, Y, Z, C) within ``mask``.

    ``decomposition`` has the ICA's Unmixing (C, C), and its Eigenvalues and Iq (C,).
    """

    maps: np.ndarray
    mask: np.ndarray
    decomposition: dict[str, Any]


@dataclass(frozen=True, eq=False)
class OwnMaps:
    """A subject's maps (V, C) within their own mask, from the ``whole`` of their rest and from its ``halves``.

    ``reliability`` (C,) is the correlation between the halves; ``motion`` (C,) is the share of each time
    course that head movement explains, and NaN if that was not measured.
    """

    whole: np.ndarray
    halves: tuple[np.ndarray, ...]
    reliability: np.ndarray
    motion: np.ndarray


def group_networks(context: Context, members: Sequence[str], components: int) -> GroupNetworks:
    """Group ICA of the members' reduced rest; or the reference maps themselves, for GIG-ICA."""
    settings = context.settings
    covered = sum(read_arrays(reduced_file(context, s, "mean"))["mask"].astype(int) for s in members)
    mask = np.asarray(2 * covered > len(members))
    if mask.sum() < 100:
        raise DataError("The subjects' brains hardly overlap. Check that all runs are in one standard space.")
    if uses_outside_maps(settings):
        maps = standardized(np.array(requests(settings, context.grid, mask)))
        count = len(maps)
        return GroupNetworks(
            unmask(maps, mask), mask, {"Unmixing": np.eye(count), "Eigenvalues": np.ones(count), "Iq": None}
        )

    def load(index: int) -> np.ndarray:
        stored = read_arrays(reduced_file(context, members[index], "components"))
        kept = slice(subject_order(settings, components))
        return on_mask(stored["series"][:, kept] * stored["scales"][kept], stored["mask"], mask).T

    logger.info("Group ICA: %d components from %d subjects.", components, len(members))
    pca = group_pca(load, len(members), components)
    ica = group_ica(pca.whitened, settings.icasso_runs or 1, settings.random_seed or 0)
    return GroupNetworks(
        unmask(ica.maps, mask), mask, {"Unmixing": ica.unmixing, "Eigenvalues": pca.eigenvalues, "Iq": ica.iq}
    )


def own_maps(rest: Rest, networks: GroupNetworks, settings: Settings, grid: Grid) -> OwnMaps:
    """One subject's maps of the group's networks."""
    group, volumes = networks.maps[rest.mask], len(rest.basis)
    if back_reconstruction(settings) is None:
        whole = network_maps(rest.series, group, volumes)
        halves = tuple(network_maps(half, group, volumes // 2) for half in rest.halves)
    else:
        smoothed = smooth_within(rest.series, rest.mask, settings.smoothing_fwhm or 0, grid.voxel_mm)
        whole = _reconstructed(smoothed, rest.mask, networks, settings)
        halves = tuple(
            _half(half, rest.mask, networks, settings) for half in np.hsplit(smoothed, [rest.split])
        )
    first, second = (smooth_within(half, rest.mask, _RELIABILITY_FWHM_MM, grid.voxel_mm) for half in halves)
    first, second = standardized_columns(first), standardized_columns(second)
    motion = np.maximum(explained(rest.basis @ network_courses(rest.series, group), rest.motion), 0)
    return OwnMaps(whole, halves, column_products(first, second) / len(first), motion)


def back_reconstruction(settings: Settings) -> str | None:
    """The GIFT method that gives subject maps from smoothed rest; None for our own, from unsmoothed rest."""
    if settings.method in ("fnorm", "mfnorm"):
        return settings.back_reconstruction or "gica3"
    return None if settings.back_reconstruction == "dual-regression" else settings.back_reconstruction


def choose_networks(
    context: Context, networks: GroupNetworks, reliability: np.ndarray, motion: np.ndarray
) -> pd.DataFrame:
    """The table of components: which are ``usable`` networks, and which are ``chosen`` to fit the warps to."""
    settings, grid, maps = context.settings, context.grid, networks.maps[networks.mask].T
    iq = networks.decomposition["Iq"]
    iq = np.full(len(maps), np.nan) if iq is None else iq
    table = describe_components(
        maps, networks.mask, grid, tissue_maps(grid), named_networks(grid), iq, reliability, motion
    )
    if uses_outside_maps(settings):
        picked = list(range(len(maps)))
    else:
        picked = pick_networks(table, maps, requests(settings, grid, networks.mask))
    if not settings.networks and settings.method in ("fnorm", "mfnorm"):
        picked = sorted(picked, key=lambda row: -reliability[row])[
            : 1 if settings.method == "fnorm" else _FUSED_BY_DEFAULT
        ]
    if settings.method == "fnorm" and len(picked) > 1:
        raise UsageError(f"--method fnorm takes one network, and --networks gives {len(picked)}. Use mfnorm.")
    chosen = np.isin(np.arange(len(table)), picked)
    table.loc[chosen & ~table["chosen"], "reason"] += "; used because --networks asks for it"
    table.insert(table.columns.get_loc("chosen"), "usable", table["chosen"] | chosen)
    table["chosen"] = chosen
    named = ", ".join(f"{row.component} ({row.name})" for row in table[chosen].itertuples())
    use = " for the verdict alone" if settings.method == "sst" else ""
    logger.info("Chose %d of %d components%s: %s.", chosen.sum(), len(table), use, named)
    return table


def uses_outside_maps(settings: Settings) -> bool:
    """Whether reference images stand in for the group ICA."""
    networks = settings.networks or ()
    return settings.back_reconstruction == "gig-ica" and bool(networks) and all(map(is_image, networks))


def is_image(request: str) -> bool:
    """Whether an entry of ``--networks`` is a file."""
    return request.endswith(IMAGE_EXTENSIONS)


def requests(settings: Settings, grid: Grid, mask: np.ndarray) -> list[Any]:
    """``--networks``, with each reference image replaced by its maps (V,)."""
    found: list[Any] = []
    for request in settings.networks or ():
        if not is_image(request):
            found.append(request)
            continue
        volumes, own_grid = read_image(Path(request))
        volumes = np.nan_to_num(volumes).reshape(*own_grid.shape, -1)
        maps = resample(volumes, own_grid, grid, interpolation="linear")[mask].T
        if not np.ptp(maps, axis=1).all():
            raise DataError(
                f"{request} has a map that is flat within the brain. Give maps in the runs' space."
            )
        found.extend(maps)
    return found


def on_mask(values: np.ndarray, own: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """``values`` (V, N) within ``own`` as they are within ``mask``; zero where ``own`` has none."""
    return values if np.array_equal(own, mask) else unmask(values.T, own)[mask]


def _reconstructed(
    smoothed: np.ndarray, own: np.ndarray, networks: GroupNetworks, settings: Settings
) -> np.ndarray:
    maps, unmixing = networks.maps[networks.mask].T, np.array(networks.decomposition["Unmixing"], float)
    pca = GroupPCA(
        np.linalg.inv(unmixing).astype(np.float32) @ maps,
        np.array(networks.decomposition["Eigenvalues"], float),
    )
    reduction = reduce_series(on_mask(smoothed, own, networks.mask).T, subject_order(settings, len(maps)))
    method = back_reconstruction(settings) or "dual-regression"
    found = back_reconstruct(method, reduction, pca, GroupICA(maps, unmixing, np.ones(len(maps))))[0]
    return on_mask(standardized(found).T, networks.mask, own)


def _half(smoothed: np.ndarray, own: np.ndarray, networks: GroupNetworks, settings: Settings) -> np.ndarray:
    try:
        return _reconstructed(smoothed, own, networks, settings)
    except DataError:  # too few volumes to tell the components apart, which a ridge regression can bear
        return standardized(network_maps(smoothed, networks.maps[own]).T).T
