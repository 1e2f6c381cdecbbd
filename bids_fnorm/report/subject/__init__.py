"""A subject's page. It is made for everyone, so it is drawn without matplotlib and only where it is seen."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from bids_fnorm.errors import listing
from bids_fnorm.formats.files import read_json
from bids_fnorm.outputs import names
from bids_fnorm.outputs.template import Template
from bids_fnorm.registration.warp import Warp
from bids_fnorm.report.blocks import Section, Table
from bids_fnorm.report.page import write_page
from bids_fnorm.report.sections import preprocessing
from bids_fnorm.report.subject import bent_grid, contrasts, networks, runs
from bids_fnorm.report.subject.brain import read_brain
from bids_fnorm.statistics.quality import MEASURES


def write_subject_report(
    out: Path,
    subject: str,
    warp: Warp,
    template: Template,
    run_rows: pd.DataFrame,
    course_of: Callable[[str], runs.RunCourse],
    maps: Sequence[contrasts.ContrastMaps],
) -> Path:
    """Write the page of a subject with this ``warp``, on the ``template``'s grid, and their rows of ``runs.tsv``.

    ``course_of`` takes a run's name, and is asked only for the runs that are drawn.
    """
    path = names.subject_quality(out, subject)
    quality = read_json(path)
    flags = quality.pop("flags")
    if lost := run_rows["name"][run_rows["left_out"].notna() & run_rows["volumes"].notna()].tolist():
        flags.append(f"{listing(lost, 3)} could not be used in full (see Runs)")
    moved = (
        f"The warp moves this brain by {quality['displacement_mm']:.1f} mm (root mean square), and by "
        f"{quality['max_displacement_mm']:.1f} mm at most. "
        if quality["max_displacement_mm"]
        else "This brain was not warped, so before and after are the same. "
    )
    lead = moved + (f"Look out: {'; '.join(flags)}." if flags else "Nothing is flagged.")
    rows = pd.DataFrame(
        {"Measure": [MEASURES[name] for name in quality], "Value": pd.Series(quality.values(), dtype=object)}
    )
    caption = "Whether the warps helped can be told only for a cohort: see the group's report."
    means = [names.mean_image(out, subject, task, "before") for task in _analysed(run_rows)]
    brain = read_brain(means, template.mask, warp)
    sections = [
        networks.build(out, subject, brain, template),
        bent_grid.build(out, subject, brain, folds=quality["min_jacobian"] <= 0),
        runs.build(run_rows, course_of),
        contrasts.build(maps, brain),
        preprocessing.build_subject(out, subject),
        Section("Quality", [Table(rows, caption, [path])], collapsed=True),
    ]
    return write_page(
        names.report(out, subject), f"sub-{subject}", lead, "worse" if flags else "unchanged", sections
    )


def write_failure_report(out: Path, subject: str, reason: str) -> Path:
    """Write the page of a subject whose raw runs could not be registered."""
    sections = [preprocessing.build_subject(out, subject)]
    return write_page(names.report(out, subject), f"sub-{subject}", f"Left out: {reason}.", "worse", sections)


def _analysed(run_rows: pd.DataFrame) -> list[str]:
    return sorted(set(run_rows["task"][run_rows["verdict"] | run_rows["model"]]))
