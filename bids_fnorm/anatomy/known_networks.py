"""Rough pictures of well-known networks, by which components are named."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from bids_fnorm.anatomy.atlases import load_atlas, region_mask
from bids_fnorm.anatomy.installed import installed_file
from bids_fnorm.anatomy.spaces import is_adult_mni
from bids_fnorm.anatomy.tissues import averaged_onto, tissue_maps
from bids_fnorm.grid import Grid
from bids_fnorm.smoothing import smooth

logger = logging.getLogger(__name__)

_NETWORK_FWHM_MM = 16.0
# Seitzman et al. (2018) label each region with a network and with a structure, where 0 to 2 are cortex.
_CORTICAL_NETWORKS = {
    "auditory": "Auditory",
    "cingulo-opercular": "CinguloOpercular",
    "default-mode": "DefaultMode ParietoMedial",
    "dorsal-attention": "DorsalAttention",
    "frontoparietal": "FrontoParietal",
    "orbitofrontal": "Reward",
    "salience": "Salience",
    "sensorimotor": "SomatomotorDorsal",
    "sensorimotor-lateral": "SomatomotorLateral",
    "ventral-attention": "VentralAttention",
    "visual": "Visual",
}
_STRUCTURES = {"medial-temporal": (3, 4), "subcortical": (5, 6), "cerebellum": (7,)}
NETWORK_NAMES = (*_CORTICAL_NETWORKS, *_STRUCTURES, "middle-temporal")
# The larger systems, from the senses inwards.
_SYSTEMS = {
    "visual": ("visual",),
    "auditory": ("auditory",),
    "motor": ("sensorimotor", "sensorimotor-lateral"),
    "attention": ("dorsal-attention", "ventral-attention", "salience", "cingulo-opercular"),
    "control": ("frontoparietal",),
    "default": ("default-mode",),
    "temporal and limbic": ("middle-temporal", "medial-temporal", "orbitofrontal"),
    "deep": ("subcortical", "cerebellum"),
}
_NAME = re.compile(r"(?:(left|right)-)?(.*?)(?:-([0-9]+))?")
_ONE_SIDED = 0.8  # of a map's strong voxels


def anatomy_for(grid: Grid, space: str | None) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]] | None:
    """``tissue_maps`` and ``named_networks`` on ``grid``; None, with a warning, if they do not fit ``space``."""
    if is_adult_mni(space):
        return tissue_maps(grid), named_networks(grid)
    logger.warning(
        "%s is not known as an adult MNI space, so components are neither named nor judged by tissue. "
        "Look at them in the report; --networks chooses among them by number or by your own maps.",
        space,
    )
    return None


def named_networks(grid: Grid) -> dict[str, np.ndarray]:
    """A rough picture (X, Y, Z) of each of ``NETWORK_NAMES``, good for telling which network a map shows."""
    data = installed_file("nilearn", "datasets/data")
    rows = np.loadtxt(data / "seitzman_2018_ROIs_300inVol_MNI_allInfo.txt", str, skiprows=1)
    structure = np.loadtxt(data / "seitzman_2018_ROIs_anatomicalLabels.txt", int, skiprows=1)
    members = {
        name: np.isin(rows[:, 5], own.split()) & (structure <= 2) for name, own in _CORTICAL_NETWORKS.items()
    }
    members |= {name: np.isin(structure, own) for name, own in _STRUCTURES.items()}

    source = Grid((46, 55, 46), np.array([[4, 0, 0, -90], [0, 4, 0, -126], [0, 0, 4, -72], [0, 0, 0, 1.0]]))
    centres = source.voxels(rows[:, :3].astype(float)).round().astype(int)
    pictures = {name: np.zeros(source.shape, np.float32) for name in members}
    for name, inside in members.items():
        pictures[name][tuple(centres[inside].T)] = 1
    # The 2015 paper's middle temporal network is not one of Seitzman's.
    pictures["middle-temporal"] = region_mask(load_atlas("AAL", source), ["Temporal_Mid"], source)
    return {
        name: averaged_onto(smooth(picture, _NETWORK_FWHM_MM, source.voxel_mm), source, grid)
        for name, picture in pictures.items()
    }


def parts_of(name: str) -> tuple[str, str, int]:
    """The side ("" for none), network and number of a component's ``name``, as in left-visual-2."""
    match = _NAME.fullmatch(name)
    assert match
    return match[1] or "", match[2], int(match[3] or 1)


def with_sides(names: Sequence[str], left: Sequence[float]) -> list[str]:
    """``names``, with the side of each known network that has one, from its share on the ``left``.

    The first on a side drops its number, so that a pair reads left-sensorimotor and right-sensorimotor.
    """
    sided = list(names)
    for index in sorted(range(len(names)), key=lambda index: parts_of(names[index])[2]):
        network = parts_of(names[index])[1]
        side = "left" if left[index] >= _ONE_SIDED else "right" if 1 - left[index] >= _ONE_SIDED else None
        if side and network in NETWORK_NAMES:
            sided[index] = f"{side}-{names[index] if f'{side}-{network}' in sided else network}"
    return sided


def system_of(name: str) -> str:
    """The larger system that a component's ``name`` belongs to; "other" if it is no known network."""
    return next((system for system, own in _SYSTEMS.items() if parts_of(name)[1] in own), "other")


def by_system(names: Sequence[str]) -> list[int]:
    """The order that puts the components of each system, and of each network in it, side by side."""
    places = {network: place for place, network in enumerate(n for own in _SYSTEMS.values() for n in own)}
    keys = [
        (places.get(network, len(places)), side, number) for side, network, number in map(parts_of, names)
    ]
    return sorted(range(len(names)), key=keys.__getitem__)
