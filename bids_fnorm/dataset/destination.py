"""Where results may be written."""

import os

from bids_fnorm.dataset.files import read_json
from bids_fnorm.errors import OutputError, UsageError
from bids_fnorm.settings import Settings


def check_output_folder(settings: Settings) -> None:
    """Refuse a folder that holds another dataset, lies among the inputs, or cannot be written."""
    out, source = settings.output_dir, settings.bids_dir.resolve()
    if out.resolve() == source:
        raise UsageError(f"The output folder {out} is the input. Choose another, such as derivatives/fnorm.")
    for folder in filter(None, (out, settings.work_dir)):
        inside = folder.resolve().is_relative_to(source) and folder.resolve().relative_to(source).parts
        if inside is not False and inside[:1] != ("derivatives",):
            raise UsageError(
                f"{folder} is inside the input. Choose a folder elsewhere, or under derivatives/."
            )
        existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise OutputError(f"Cannot write to {existing}. Choose a folder that you can write to.")
    described = out / "dataset_description.json"
    makers = read_json(described).get("GeneratedBy") if described.exists() else [{"Name": "bids-fnorm"}]
    if not (
        isinstance(makers, list)
        and any(isinstance(m, dict) and m.get("Name") == "bids-fnorm" for m in makers)
    ):
        raise UsageError(f"{out} holds a dataset that bids-fnorm did not make. Choose an empty folder.")
