"""Simulated studies and their results, shared between benchmarks.

All is kept in the working folder, so a benchmark carries on where it stopped. What other code or other
settings made is made again: no figure is ever that of an earlier version.
"""

import argparse
import hashlib
import json
import logging
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from unittest.mock import patch

import harness  # noqa: F401 (sets one thread, before numpy is loaded)
import numpy as np
import pandas as pd

import bids_fnorm
from bids_fnorm.formats.files import whole, write_json
from bids_fnorm.formats.itk import read_field
from bids_fnorm.grid import Grid
from bids_fnorm.simulation.lifelike import Lifelike
from bids_fnorm.simulation.study import write_study
from bids_fnorm.simulation.truth import Truth
from bids_fnorm.simulation.vessels import Vessels

# The papers' voxel size, five minutes of rest, and four of each task.
FULL_SIZE = {"subjects": 16, "voxel_mm": 3.0}
LIFELIKE = {
    "misalignment_mm": 4.5,
    "task_volumes": 120,
    "lifelike": Lifelike(),
    "vessels": Vessels(),
    "latency_s": 1.5,
}
CONTRASTS = ("oddball:target=target", "nback:load=2back")


def command_line(
    description: str, parts: Sequence[str] = (), usual: Sequence[str] = (), **options: object
) -> argparse.Namespace:
    """The working folder; ``--only`` some of the ``parts``, by default the ``usual``; and a flag for each option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("work", type=Path, help="for the studies and results; all benchmarks can share one")
    if parts:
        default = list(usual or parts)
        parser.add_argument(
            "--only", nargs="+", choices=parts, default=default, help=f"default: {' '.join(default)}"
        )
    for name, value in options.items():
        kind = {"nargs": "+", "type": type(value[0])} if isinstance(value, list) else {"type": type(value)}
        parser.add_argument(f"--{name.replace('_', '-')}", default=value, help=f"default: {value}", **kind)
    logging.getLogger("bids_fnorm").addHandler(logging.NullHandler())  # each folder keeps its own log
    return parser.parse_args()


def kept(folder: Path, *recipe: object) -> Path:
    """``folder``, deleted first unless this very code made it from the same ``recipe``."""
    stamp, wanted = folder.with_name(f"{folder.name}.recipe"), f"{_code_digest()} {recipe!r}"
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Starting {folder}", file=sys.stderr, flush=True)
        if folder.exists():
            shutil.rmtree(folder)
        folder.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(wanted)
    return folder


def once(folder: Path, measure: Callable[..., dict], *arguments: object) -> dict:
    """What ``measure(scratch, *arguments)`` returns, remembered in ``folder``. The scratch folder is not kept."""
    script = Path(measure.__code__.co_filename).read_bytes()
    result = kept(folder, hashlib.sha256(script).hexdigest(), *arguments) / "result.json"
    if not result.exists():
        shutil.rmtree(folder / "scratch", ignore_errors=True)
        write_json(result, measure(folder / "scratch", *arguments))
        shutil.rmtree(folder / "scratch")
    return json.loads(result.read_text())


def lifelike(chosen: argparse.Namespace, name: str, seed: int = 0, **changes: object) -> Truth:
    """The lifelike study of the ``chosen`` size, with ``changes`` to the arguments of ``write_study``."""
    arguments = {key: getattr(chosen, key) for key in FULL_SIZE} | LIFELIKE | {"seed": seed} | changes
    folder = kept(chosen.work / f"{name}-{chosen.subjects}x{chosen.voxel_mm:g}mm-seed{seed}", arguments)
    if not (folder / "truth.npz").exists():
        _save(write_study(folder / "bids", **arguments), folder / "truth.npz")
    with np.load(folder / "truth.npz") as saved:
        subjects = saved["subjects"].tolist()
        own = [dict(zip(subjects, saved[key], strict=True)) for key in ("warps", "groups", "responses")]
        grid = Grid(saved["mask"].shape, saved["affine"])
        return Truth(folder / "bids", grid, saved["mask"], saved["networks"], *own)


def normalized(study: Path, out: Path, level: str = "group", **settings: object) -> Path:
    """Run bids-fnorm on one process, without what no figure needs: warped runs, permutations and reports."""
    asked = {"analyses": ("glm",), "permutations": 0, "no_warped_runs": True, "nprocs": 1} | settings
    with (
        patch("bids_fnorm.report.subject.write_subject_report", _blank_page),
        patch("bids_fnorm.workflow.stages.analyze._write_report", _blank_page),
    ):
        return bids_fnorm.run(
            bids_fnorm.Settings(bids_dir=study, output_dir=kept(out, asked), **asked), level
        )


def by_default(truth: Truth) -> Path:
    """The default method's results, beside the study."""
    return normalized(truth.root, truth.root.with_name("default"), contrast=CONTRASTS)


def read_fields(out: Path, direction: str = "to") -> Mapping[str, np.ndarray]:
    """Each subject's warp "to" the functional space, or "from" it: (X, Y, Z, 3) in RAS mm."""
    paths = sorted(out.glob(f"sub-*/func/*_{direction}-fnorm_*xfm.nii.gz"))
    return {path.parts[-3].removeprefix("sub-"): read_field(path)[0] for path in paths}


def read_summary(out: Path) -> dict:
    """The group's summary.json."""
    return json.loads((out / "group/summary.json").read_text())


def read_table(out: Path, name: str) -> pd.DataFrame:
    """The table ``name``, as in "group/quality"."""
    return pd.read_csv(out / f"{name}.tsv", sep="\t")


def _save(truth: Truth, path: Path) -> None:
    own = {key: list(getattr(truth, key).values()) for key in ("warps", "groups", "responses")}
    shared = {"affine": truth.grid.affine, "mask": truth.mask, "networks": truth.networks}
    with whole(path) as partial, partial.open("wb") as stream:
        np.savez(stream, subjects=list(truth.warps), **shared, **own)


def _blank_page(out: Path, *_: object, **__: object) -> Path:
    (out / "blank.html").write_text("-")
    return out / "blank.html"


@cache
def _code_digest() -> str:
    sources = sorted(Path(bids_fnorm.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
