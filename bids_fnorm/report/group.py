"""The group's page: the verdict first, then what it takes to trust it."""

from dataclasses import replace
from pathlib import Path

from bids_fnorm.dataset import names
from bids_fnorm.dataset.files import read_json
from bids_fnorm.report.page import write_page
from bids_fnorm.report.sections import (
    before_after,
    classification,
    compare,
    connectivity,
    groups,
    joint,
    left_out,
    methods,
    networks,
    preprocessing,
    task_ica,
    verdict,
    viewer,
    warps,
)


def write_group_report(out: Path) -> Path:
    """Write ``group.html`` from the files in ``out``."""
    summary = read_json(names.summary(out))
    compared = before_after.build(out)
    if compared and (shown := viewer.build(out)):
        compared = replace(compared, blocks=[shown, *compared.blocks])
    opening = [part.build(out) for part in (verdict, left_out, preprocessing, networks, warps)]
    closing = [
        part.build(out) for part in (compare, task_ica, groups, connectivity, classification, joint, methods)
    ]
    title = f"Functional normalization of {len(summary['subjects'])} subjects"
    return write_page(
        names.report(out), title, summary["sentence"], summary["verdict"], [*opening, compared, *closing]
    )
