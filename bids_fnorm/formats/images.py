"""The one reader and writer of images. Voxels stay in the file's order; the grid says where they are."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import DTypeLike

from bids_fnorm.errors import DataError
from bids_fnorm.formats.files import sidecar_path, whole, write_json
from bids_fnorm.formats.headers import Header, damaged, open_image, read_header
from bids_fnorm.grid import Grid

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
_BLOCK_VALUES = 2**17  # converted while they are still in cache
_MOST_TRAILING_MB = 256
_STORED_AS = {"bool": "uint8", "float16": "float32", "float64": "float32", "int64": "int32"}

Sidecar = Mapping[str, Any] | None


def stream_volumes(path: Path, count: int, dtype: DTypeLike = np.float32) -> Iterator[np.ndarray]:
    """The image in chunks (X, Y, Z, n) of at most ``count`` volumes, Fortran-ordered as on disk."""
    return _chunks(read_header(path), count, dtype)


def read_image(path: Path, dtype: DTypeLike = np.float32) -> tuple[np.ndarray, Grid]:
    """The whole image (X, Y, Z, ...), with as many axes as its file has, and its grid."""
    header = read_header(path)
    (volumes,) = _chunks(header, header.volumes, dtype)
    return volumes.reshape(header.shape, order="F"), header.grid


def read_mask(path: Path) -> tuple[np.ndarray, Grid]:
    """A mask (X, Y, Z): the voxels above a half."""
    header = read_header(path)
    if header.volumes != 1:
        raise DataError(f"{path} has {header.volumes} volumes, and a mask has one. Replace it.")
    values = np.nan_to_num(read_image(path)[0].reshape(header.grid.shape))
    mask = np.ascontiguousarray(values > 0.5)
    if not mask.any():
        raise DataError(f"{path} is a mask with no voxel in it. Replace it.")
    return mask, header.grid


def _chunks(header: Header, count: int, dtype: DTypeLike) -> Iterator[np.ndarray]:
    with open_image(header.values_path) as stream:
        stream.seek(header.offset)
        for start in range(0, header.volumes, count):
            shape = (*header.grid.shape, min(count, header.volumes - start))
            values = _read_values(stream, header, math.prod(shape), dtype)
            if start + count >= header.volumes:
                _read_to_end(stream, header)
            yield values.reshape(shape, order="F")


def _read_to_end(stream: IO[bytes], header: Header) -> None:
    """Only the end checks gzip's checksum, and damage can leave more bytes before it than there should be."""
    for _ in range(_MOST_TRAILING_MB):
        if not stream.read(2**20):
            return
    raise damaged(header.path, "it holds far more than its header says")


def _read_values(stream: IO[bytes], header: Header, count: int, dtype: DTypeLike) -> np.ndarray:
    try:
        values = np.empty(count, dtype)
    except MemoryError:
        raise DataError(f"{header.path} does not fit in memory. Use a machine with more.") from None
    for start in range(0, count, _BLOCK_VALUES):
        block = values[start : start + _BLOCK_VALUES]
        stored = block if header.dtype == values.dtype else np.empty(block.size, header.dtype)
        if stream.readinto(stored.view(np.uint8)) != stored.nbytes:  # type: ignore[attr-defined]
            raise damaged(header.path)
        if header.scaled or stored is not block:
            block[:] = stored * np.float64(header.slope) + header.intercept if header.scaled else stored
    return values


def write_image(
    path: Path,
    array: np.ndarray,
    grid: Grid,
    sidecar: Sidecar = None,
    tr: float | None = None,
    intent: str = "none",
) -> None:
    """Write ``array`` (X, Y, Z, ...) and its sidecar. Floats are stored as float32; ``tr`` is in seconds."""
    if array.shape[:3] != grid.shape:
        raise ValueError(f"an array of shape {array.shape} is not on a grid of {grid}")
    header = _header(grid, array.shape, _STORED_AS.get(array.dtype.name, array.dtype.name), tr)
    header.set_intent(intent)
    with _writer(path, header, sidecar) as write:
        write(array)


@contextmanager
def series_writer(
    path: Path, grid: Grid, volumes: int, tr: float | None, sidecar: Sidecar, dtype: DTypeLike = np.float32
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends chunks (X, Y, Z, n). The file appears once all ``volumes`` are in."""
    with _writer(path, _header(grid, (*grid.shape, volumes), np.dtype(dtype).name, tr), sidecar) as write:
        yield write


def is_sheared(grid: Grid) -> bool:
    """Whether its axes are too far from right angles for a qform, without which ITK reads no image."""
    header = nib.Nifti1Header()
    header.set_qform(grid.affine)
    return not np.allclose(header.get_qform(), grid.affine, rtol=0, atol=1e-2)


def _header(grid: Grid, shape: tuple[int, ...], dtype: str, tr: float | None) -> Any:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_data_offset(header.single_vox_offset)
    header.set_sform(grid.affine, "aligned")
    header.set_qform(grid.affine, "aligned")
    if is_sheared(grid):
        header["qform_code"] = 0
    header.set_xyzt_units("mm", "sec" if tr else None)
    header["pixdim"][4] = tr or 1
    return header


@contextmanager
def _writer(path: Path, header: Any, sidecar: Sidecar) -> Iterator[Callable[[np.ndarray], None]]:
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    left = math.prod(shape)

    def write(chunk: np.ndarray) -> None:
        nonlocal left
        if chunk.shape[:3] != shape[:3]:
            raise ValueError(f"a chunk of shape {chunk.shape} does not belong in an image of shape {shape}")
        values = _stored(chunk.T, dtype).reshape(-1)
        for start in range(0, values.size, _BLOCK_VALUES):
            stream.write(values[start : start + _BLOCK_VALUES].data)
        left -= values.size

    with whole(path) as partial:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(partial.open("wb"))
            if path.suffix == ".gz":  # no name and no time, so that equal images give equal bytes
                stream = stack.enter_context(igzip.IGzipFile("", "wb", 1, stream, mtime=0))
            stream.write(header.binaryblock + bytes(4))
            yield write
        if left:
            raise ValueError(f"{path} was given {math.prod(shape) - left} of its {math.prod(shape)} values")
        if sidecar is not None:
            write_json(sidecar_path(path), sidecar)


def _stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """``values`` as C-ordered ``dtype``; integers are rounded to, and never wrapped around."""
    if dtype.kind in "iu" and not np.can_cast(values.dtype, dtype):
        values = np.rint(values) if values.dtype.kind == "f" else values
        if not np.iinfo(dtype).min <= values.min() <= values.max() <= np.iinfo(dtype).max:
            raise ValueError(f"values from {values.min()} to {values.max()} cannot be stored as {dtype}")
    if values.flags.c_contiguous or values.ndim < 4:
        return np.ascontiguousarray(values, dtype)
    out = np.empty(values.shape, dtype)
    for y in range(values.shape[-2]):  # a plane at a time stays in cache
        out[..., y, :] = values[..., y, :]
    return out
