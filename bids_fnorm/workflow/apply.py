"""A stored transform applied to any image."""

import os
from pathlib import Path

import numpy as np

from bids_fnorm.errors import DataError, UsageError
from bids_fnorm.formats.headers import Header, read_header
from bids_fnorm.formats.images import IMAGE_EXTENSIONS, series_writer, stream_volumes, write_image
from bids_fnorm.formats.itk import read_field
from bids_fnorm.formats.spill import CHUNK_VOLUMES
from bids_fnorm.registration.interpolation import INTERPOLATIONS, time_first
from bids_fnorm.registration.resample import Resampler
from bids_fnorm.registration.warp import Warp

_LABEL_SUFFIXES = ("_dseg", "_mask")
_FEW_LABELS = 32


def apply_transform(
    image: str | os.PathLike[str],
    transform: str | os.PathLike[str],
    output: str | os.PathLike[str],
    interpolation: str | None = None,
) -> Path:
    """Warp a 3D or 4D NIfTI ``image`` on any grid, and write it to ``output`` on the ``transform``'s grid.

    ``interpolation`` is "cubic", "linear" or "nearest". The default is nearest for masks and label images,
    and cubic for all else. Missing values stay missing and do not spread.
    """
    image, transform, output = Path(image), Path(transform), Path(output)
    if interpolation not in (None, *INTERPOLATIONS):
        raise UsageError(
            f"The interpolation must be one of {', '.join(INTERPOLATIONS)}; got {interpolation!r}."
        )
    if not output.name.endswith(IMAGE_EXTENSIONS):
        raise UsageError(f"{output} is not a NIfTI name. End it in .nii or .nii.gz.")
    if output.resolve() in (image.resolve(), transform.resolve()):
        raise UsageError(f"{output} is one of the inputs. Choose another name.")
    header = read_header(image)
    if len(header.shape) > 4 and np.prod(header.shape[4:]) > 1:
        raise DataError(
            f"{image} has the shape {header.shape}. Give a 3D or 4D image first, then the transform."
        )
    field_mm, grid = read_field(transform)
    interpolation = interpolation or ("nearest" if _holds_labels(header) else "cubic")
    resampler = Resampler(header.grid, grid, Warp(grid, field_mm), interpolation, missing=np.nan)
    if not resampler.mask(np.ones(header.grid.shape, bool)).any():
        raise DataError(f"{image} lies wholly outside the field of {transform}. Give an image in its space.")

    exact = interpolation == "nearest" and not header.scaled
    dtype = header.dtype.newbyteorder("=") if exact else np.dtype(np.float32)
    chunks = (_moved(resampler, chunk) for chunk in stream_volumes(image, _chunk_volumes(header), dtype))
    if len(header.shape) == 3:
        write_image(output, next(chunks)[..., 0], grid)
    else:
        with series_writer(output, grid, header.volumes, header.tr, None, dtype) as write:
            for chunk in chunks:
                write(time_first(chunk))
    return output


def _chunk_volumes(header: Header) -> int:
    return int(np.clip(2**25 // np.prod(header.grid.shape), 1, CHUNK_VOLUMES))


def _moved(resampler: Resampler, chunk: np.ndarray) -> np.ndarray:
    """Volumes whose gaps differ go one by one, so that a gap in one is no gap in the others."""
    if (
        chunk.dtype.kind == "f"
        and not (finite := np.isfinite(chunk)).all()
        and (finite != finite[..., :1]).any()
    ):
        return np.concatenate([resampler(chunk[..., [index]]) for index in range(chunk.shape[3])], axis=3)
    return resampler(chunk)


def _holds_labels(header: Header) -> bool:
    """By its name or intent; or one volume of whole numbers that are few or mostly repeat their neighbours."""
    if header.intent == 1002 or header.path.name.removesuffix(".gz").removesuffix(".nii").endswith(
        _LABEL_SUFFIXES
    ):
        return True
    if header.volumes > 1:
        return False
    volume = np.nan_to_num(next(stream_volumes(header.path, 1)))
    if (volume != np.rint(volume)).any():
        return False
    inside = (volume[1:] != 0) & (volume[:-1] != 0)
    repeats = (volume[1:] == volume[:-1])[inside]
    return len(np.unique(volume)) <= _FEW_LABELS or 2 * repeats.sum() > repeats.size
