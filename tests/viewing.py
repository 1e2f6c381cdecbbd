"""Driving the group page's viewer as a reader would, and reading its screen."""

import base64
import io

import nibabel as nib
import numpy as np
from PIL import Image

LAPTOP, PHONE = 1366, 390


def ready(page):
    page.wait_for_selector("#viewer[aria-busy=false]")
    return page


def choose(page, title):
    page.select_option("#map", label=title)
    ready(page)


def crosshair(page):
    return page.evaluate("[...document.querySelectorAll('.place input')].map((input) => input.valueAsNumber)")


def type_in(page, point):
    for field, mm in zip(page.locator(".place input").all(), point, strict=True):
        field.fill(str(mm))
        field.press("Enter")


def readings(page):
    """What each row says is under the crosshair."""
    return page.locator(".layer output").all_inner_texts()


def value_in(path, point):
    """By nibabel alone."""
    image = nib.load(path)
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), point)).astype(int)
    return float(image.dataobj[tuple(voxel)])


def pixels(canvas):
    """RGB (rows, columns, 3)."""
    content = base64.b64decode(canvas.evaluate("(canvas) => canvas.toDataURL()").partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGB"), int)


def coloured(canvas):
    """Where it is warm, and where cool: neither grey anatomy nor the green crosshair."""
    red, green, blue = pixels(canvas).transpose(2, 0, 1)
    return (red > blue + 60) & (red >= green), (blue > red + 30) & (blue > green + 3) & (blue > 180)


def rows(table):
    return table.evaluate(
        "(table) => [...table.tBodies[0].rows].map((r) => [...r.cells].map((c) => c.innerText))"
    )
