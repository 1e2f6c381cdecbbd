"""Colour scales, and pictures to embed in the page."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageColor

_ENLARGED = 2  # before the threshold is applied, so that its edge is a curve


@dataclass(frozen=True)
class Ramp:
    """``colours`` spread evenly over the values from ``start`` to ``stop``, which may be the smaller."""

    start: float
    stop: float
    colours: tuple[str, ...]

    def rgb(self, values: np.ndarray) -> np.ndarray:
        """The colours (..., 3) of ``values``, from 0 to 255."""
        shares, stops = (values - self.start) / (self.stop - self.start), np.linspace(0, 1, len(self.colours))
        channels = np.transpose([ImageColor.getrgb(colour) for colour in self.colours])
        return np.stack([np.interp(shares, stops, channel) for channel in channels], axis=-1)

    def covers(self, values: np.ndarray) -> np.ndarray:
        """Which ``values`` are past its start."""
        return (values - self.start) * (self.stop - self.start) > 0


WARM = ("#b3261e", "#f07c1b", "#ffe95c")
COOL = ("#2447c4", "#2f9be8", "#b5f3ff")


def painted(grey: np.ndarray, values: np.ndarray, *ramps: Ramp) -> str:
    """A picture of ``grey`` (rows, columns), from 0 to 1, under the ``values`` that the ``ramps`` cover."""
    grey, values = enlarged(grey), enlarged(values)
    rgb = np.repeat((255 * grey).astype(np.uint8)[..., None], 3, axis=2)
    for ramp in ramps:
        covered = ramp.covers(values)
        rgb[covered] = ramp.rgb(values[covered])
    return data_uri(rgb)


def enlarged(values: np.ndarray) -> np.ndarray:
    """``values`` (rows, columns) at the size of a picture."""
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    size = (_ENLARGED * image.width, _ENLARGED * image.height)
    return np.asarray(image.resize(size, Image.Resampling.BILINEAR))


def data_uri(pixels: np.ndarray, exact: bool = False) -> str:
    """``pixels`` (rows, columns, [3]), from 0 to 255, as a page embeds them."""
    buffer, image = io.BytesIO(), Image.fromarray(pixels.astype(np.uint8))
    kind = "png" if exact else "jpeg"
    image.save(buffer, kind, quality=85, subsampling=0)
    return f"data:image/{kind};base64," + base64.b64encode(buffer.getvalue()).decode()
