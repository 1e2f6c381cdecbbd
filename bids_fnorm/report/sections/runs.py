"""The runs: how they were read, what each was used for, and what each task covers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import COLOURS, Block, Maps, Paragraph, Section, Table
from bids_fnorm.report.maps import Layer, Map, Rank

_USES = ["fit", "verdict", "model"]
_HEADINGS = {
    "name": "Run",
    "volumes": "Volumes",
    "censored": "Censored (%)",
    "mean_fd_mm": "Mean FD (mm)",
    "coverage": "Coverage (%)",
    "use": "Use",
    "left_out": "Left out",
}
_DECIMALS = {"Mean FD (mm)": 2} | dict.fromkeys(
    ("Censored (%)", "Coverage (%)", "Most censored (%)", "Least coverage (%)"), 1
)
_CAPTION = (
    "FD is framewise displacement; --fd-threshold sets the censoring, and --exclude leaves a run out. A run may "
    "shape the warp (fit), judge it (verdict), and enter the first-level contrasts (model)."
)


def build(out: Path) -> Section | None:
    """The group's section; None for a dataset without runs."""
    if (summary := read_summary(out, "runs")) is None:
        return None
    path = names.group_table(out, "runs")
    table, tasks = read_results(path), summary["coverage"]
    warnings = [*(own["warning"] for own in tasks.values() if "warning" in own), *summary["notes"]]
    blocks: list[Block] = [Paragraph(text, warning=True) for text in warnings]
    blocks.append(
        Table(
            _by_task(table),
            "The runs of each task. Motion is of those that are used.",
            [path],
            decimals=_DECIMALS,
        )
    )
    blocks.append(Maps([_coverage(out, task, own) for task, own in tasks.items()]))
    pages = {
        name: f"{subject}.html"
        for name, subject in zip(table["name"], table["participant_id"], strict=True)
        if (out / f"{subject}.html").exists()
    }
    caption = f"{_CAPTION} Coverage is of the voxels that most runs of the task cover. Runs that lost a use come first."
    listed = _listed(table.sort_values("left_out", key=pd.isna, kind="stable"))
    blocks.append(Section("Every run", [Table(listed, caption, [path], pages, _DECIMALS)], collapsed=True))
    return Section("Runs", blocks, about="Motion, coverage and the use of each run")


def subject_table(rows: pd.DataFrame) -> Table:
    """A subject's ``rows`` of the table of runs, for their own page."""
    return Table(_listed(rows).drop(columns=_HEADINGS["coverage"]), _CAPTION, decimals=_DECIMALS)


def _listed(table: pd.DataFrame) -> pd.DataFrame:
    uses = [", ".join(np.compress(flags, _USES)) or "none" for flags in table[_USES].to_numpy(bool)]
    table = table.assign(
        use=uses,
        censored=100 * table["censored"],
        coverage=100 * table["coverage"],
        left_out=table["left_out"].astype(object).where(table["left_out"].notna(), ""),
    )
    return table[list(_HEADINGS)].rename(columns=_HEADINGS)


def _by_task(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for task, own in table.groupby("task"):
        used = own[own[_USES].any(axis=1)]
        rows.append(
            {"Task": task, "Runs": len(own), "Unused": len(own) - len(used)}
            | {f"In the {use}": int(own[use].sum()) for use in _USES}
            | {"Mean FD (mm)": used["mean_fd_mm"].mean(), "Most censored (%)": 100 * used["censored"].max()}
            | {"Least coverage (%)": 100 * used["coverage"].min()}
        )
    return pd.DataFrame(rows)


def _coverage(out: Path, task: str, found: Mapping[str, Any]) -> Map:
    def kinds(share: np.ndarray) -> np.ndarray:
        return np.select([share > 1 - 1e-6, share >= 0.5, share > 0], [1, 2, 3])

    caption = (
        f"Only the {found['voxels']} voxels that all runs of the task cover are analysed, so orange is lost to "
        "everyone; a thin rim of it is normal."
    )
    for loss in found["losses"][:6]:
        caption += f" {loss['name']} lacks {loss['voxels']} voxels, around {tuple(loss['centre_mm'])} mm."
    return Map(
        f"Coverage of {task}",
        [Layer("before the warp", out / "group" / found["file"], convert=kinds)],
        caption,
        decimals=0,
        legend={"all runs": COLOURS["before"], "most runs": COLOURS["after"], "under half": COLOURS["both"]},
        empty="no run",
        rank=Rank.CHECK,
    )
