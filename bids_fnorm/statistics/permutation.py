"""Family-wise p from the largest TFCE score of each relabelling (Freedman and Lane, 1983)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_fnorm.statistics.partition import Partition
from bids_fnorm.statistics.tfce import Enhancer

_TIE = 1e-4  # scores this close are one, reached with other rounding
_FEW_DOF = 12  # below this, some voxel's residual is by chance too small for single precision


@dataclass(frozen=True, eq=False)
class FamilyWise:
    """Each voxel's ``p`` (V,), and the least p that the relabellings would have allowed any, ``floor``."""

    p: np.ndarray
    floor: float


def null_residuals(block: np.ndarray, model: Partition) -> np.ndarray:
    """What is relabelled: what the nuisance leaves of ``block`` (N, M, V), rescaled; 0 where nothing is tested."""
    values = block.reshape(len(block), -1).astype(float)
    with np.errstate(invalid="ignore"):
        tested = np.isfinite(values).all(0) & (values != values[0]).any(0)
    values[:, ~tested] = 0
    values -= model.nuisance @ (model.nuisance.T @ values)
    # No statistic depends on a voxel's units, and this keeps their squares within single precision.
    values /= np.where(tested, np.abs(values).max(0) + np.finfo(float).tiny, 1)
    return values.reshape(block.shape).astype(np.float32)


def null_maxima(
    blocks: Iterable[np.ndarray], model: Partition, bases: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """The largest score (B,) under each of the relabelled ``bases`` (B, N, R).

    ``blocks``, each (N, measures, some voxels), hold the ``null_residuals`` of the voxels in ``mask``, in order.
    """
    dtype = np.float32 if model.own_dof.sum() >= _FEW_DOF and model.own_dof.min() > 3 else np.float64
    columns, batch = bases.shape[2], len(bases)
    rows = [
        bases[:, group].transpose(2, 0, 1).reshape(columns * batch, -1).astype(dtype)
        for group in model.groups
    ]
    heights, start = np.empty((batch, mask.sum()), dtype), 0
    for block in blocks:
        _, measures, width = block.shape
        products = np.empty((len(rows), columns * batch, measures * width), dtype)
        squares = np.empty((len(rows), measures, measures, 1, width), dtype)
        for index, group in enumerate(model.groups):
            own = block[group].astype(dtype, copy=False)
            np.matmul(rows[index], own.reshape(len(own), -1), out=products[index])
            squares[index, :, :, 0] = np.einsum("niv,njv->ijv", own, own)
        projections = products.reshape(len(rows), columns, batch, measures, width).swapaxes(2, 3)
        betas = projections.sum(0) if len(rows) > 1 else projections[0]
        residuals = model.residuals(betas, projections, squares)
        heights[:, start : start + width] = model.heights(betas, residuals, squares)
        start += width
    if start != heights.shape[1]:
        raise ValueError(f"the blocks hold {start} voxels, and the mask {heights.shape[1]}")
    enhancer = Enhancer(mask)
    return np.array([enhancer.largest(one) for one in heights])


def family_wise(heights: np.ndarray, mask: np.ndarray, maxima: np.ndarray, exhaustive: bool) -> FamilyWise:
    """The p of the study's ``heights`` (V,) among the other relabellings' ``maxima``; NaN where they are NaN.

    The study itself counts as one relabelling, so p is never 0.
    """
    scores, maxima = np.abs(Enhancer(mask)(heights)), np.sort(maxima)
    reaching = len(maxima) - np.searchsorted(maxima, scores * (1 - _TIE))
    # Among all relabellings some may be the study's mirror image, as when two groups of one size change places.
    twins = np.isclose(maxima, scores.max(), rtol=_TIE, atol=0).sum() if exhaustive and scores.any() else 0
    p = np.where(np.isnan(heights), np.nan, (1 + reaching) / (1 + len(maxima)))
    return FamilyWise(p, float((1 + twins) / (1 + len(maxima))))
