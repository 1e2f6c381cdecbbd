"""A table of voxelwise tests as the report shows it: each map with its clusters, and an overview of all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses.declaration import FWE_LEVEL
from bids_fnorm.formats.files import read_json, sidecar_path
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.report.blocks import Table
from bids_fnorm.report.maps import Layer, Map, Place, Rank

_MOST_CLUSTERS = 20  # of each sign, beside a map
_MOST_LEADING = 3  # of each sign and map, in the table of all maps' clusters
_UNCORRECTED = {"t": 3.0, "F": 7.0}
_P = {"p_fwe": "p (FWE)", "q": "q (FDR)"}


@dataclass(frozen=True, eq=False)
class Tested:
    """One test of ``what`` maps: by arm, its ``rows`` of the table of tests and its ``clusters``, if it has any."""

    what: str
    rows: Mapping[str, Mapping[str, Any]]
    clusters: Mapping[str, pd.DataFrame]
    map: Map

    def __getitem__(self, column: str) -> Any:
        """A value that the arms share."""
        return next(iter(self.rows.values()))[column]

    def voxels(self, arm: str) -> int:
        """How many are significant in ``arm``."""
        return _voxels(self.rows[arm])


def read_tests(
    out: Path, tests: pd.DataFrame, fdr: float, arm: str, meaning: str = "", best: Rank = Rank.HYPOTHESIS
) -> list[Tested]:
    """Each test in ``tests``, which has the columns of ``tests.tsv`` and ``what``, its maps' name.

    ``arm`` is the one to report, and ``meaning`` ends each map's caption. No map ranks above ``best``.
    """
    # The arms of one test have files that differ only in their desc.
    stems = tests["file"].str.replace(r"desc-[A-Za-z0-9]+_", "", regex=True)
    tests = tests.assign(who=tests["who"].where(tests["test"] != "group", tests["who"] + " alone"))
    found = []
    for _, own in tests.groupby(stems, sort=False):
        rows = {row["arm"]: row for row in own.assign(arms=len(own)).to_dict("records")}
        paths = {name: _beside(out / row["file"], "clusters.tsv") for name, row in rows.items()}
        clusters = {name: read_results(path) for name, path in paths.items() if path.exists()}
        layers = [_layer(out, row, clusters.get(name), fdr) for name, row in rows.items()]
        row = rows[arm]
        covariates = read_json(sidecar_path(out / row["file"])).get("Covariates")
        adjusted = f", and is adjusted for {', '.join(covariates)}" if covariates else ""
        caption = f"The {row['statistic']} test has {row['subjects']} subjects{adjusted}. {meaning}"
        title, threshold = f"{row['what']}, {row['who']}", _UNCORRECTED[row["statistic"]]
        shown = Map(title, layers, caption, row["statistic"], threshold, rank=max(_rank(row), best))
        found.append(Tested(row["what"], rows, clusters, shown))
    return found


def overview(tests: Sequence[Tested], fdr: float, path: Path) -> Table:
    """A row a test, with its arms side by side."""
    rows = []
    for test in tests:
        row = {"Maps": test.what, "Test": test["who"], "Subjects": test["subjects"]}
        row["Correction"] = "FWE" if test["permutations"] else "FDR"
        for column, measure in {
            "Clusters": "clusters",
            "Voxels": None,
            "Least p (FWE)": "smallest_p_fwe",
        }.items():
            for arm, own in test.rows.items():
                title = f"{column} {arm}" if len(test.rows) > 1 else column
                row[title] = own.get(measure) if measure else test.voxels(arm)
        rows.append(row)
    frame = pd.DataFrame(rows).dropna(axis=1, how="all")
    return Table(
        frame,
        f"Every test, significant or not, and what passes in it. {_rules(tests, fdr)} A row opens its map.",
        [path],
        p_values=[name for name in frame if name.startswith("Least p")],
        places=[Place(test.map) for test in tests],
    )


def leading_clusters(out: Path, tests: Sequence[Tested], arm: str, caption: str) -> list[Table]:
    """The strongest clusters of all ``tests`` in ``arm``, as one table; none if nothing passes."""
    parts, places, files = [], [], []
    for test in sorted(tests, key=lambda test: test.map.rank):
        if (clusters := test.clusters.get(arm)) is not None and len(clusters):
            peaks = _strongest(clusters, _MOST_LEADING).query("peak == 1")
            parts.append(peaks.assign(Maps=test.what, Test=test["who"], kind=test["statistic"]))
            places += [Place(test.map, point) for point in _points(peaks)]
            files.append(_beside(out / test.rows[arm]["file"], "clusters.tsv"))
    if not parts:
        return []
    peaks = pd.concat(parts)
    statistic = f"Peak {' or '.join(peaks['kind'].unique())}"
    headings = {
        "Maps": "Maps",
        "Test": "Test",
        "voxels": "Voxels",
        "volume_mm3": "mm³",
        "statistic": statistic,
    }
    headings |= {
        "x": "x",
        "y": "y",
        "z": "z",
        **_P,
        "region": "Region at the peak",
        "regions": "Main regions",
    }
    frame = peaks[list(headings)].rename(columns=headings)
    caption += (
        f" Up to {_MOST_LEADING} of each sign are listed for a map, with their peaks in mm. A row moves the viewer's "
        "crosshair there; the files have every cluster."
    )
    decimals = _coordinate_decimals(peaks) | {statistic: 2, "mm³": 0}
    return [Table(frame.dropna(axis=1, how="all"), caption, files, {}, decimals, list(_P.values()), places)]


def _rules(tests: Sequence[Tested], fdr: float) -> str:
    """What counts as significant in ``tests``, in words."""
    told = {
        True: f"FWE is a family-wise p of at most {FWE_LEVEL:g}, by permutation with TFCE.",
        False: f"FDR is a false discovery rate of {fdr:g}.",
    }
    used = " ".join(told[kind] for kind in dict.fromkeys(bool(test["permutations"]) for test in tests))
    return f"{used} Each map is corrected on its own, and not for the number of maps."


def _voxels(row: Mapping[str, Any]) -> int:
    return int(row["fwe_voxels"] if row["permutations"] else row["positive_voxels"] + row["negative_voxels"])


def _rank(row: Mapping[str, Any]) -> Rank:
    if row["test"] == "group":
        return Rank.DETAIL if _voxels(row) else Rank.SPARE
    if not _voxels(row):
        return Rank.CHECK
    return Rank.RESULT if row["test"] == "all" else Rank.HYPOTHESIS


def _beside(path: Path, ending: str) -> Path:
    """Another file of the test whose statistic is at ``path``."""
    return path.with_name(f"{path.name.rpartition('_stat-')[0]}_{ending}")


def _layer(out: Path, row: Mapping[str, Any], clusters: pd.DataFrame | None, fdr: float) -> Layer:
    path = out / row["file"]
    passes = {f"FWE p ≤ {FWE_LEVEL:g}": (_beside(path, "stat-pFWE_statmap.nii.gz"), FWE_LEVEL)}
    passes = passes if row["permutations"] else {}
    passes[f"FDR q ≤ {fdr:g}"] = _beside(path, "stat-q_statmap.nii.gz"), fdr
    table = None if clusters is None else _cluster_table(clusters, row, next(iter(passes)), path)
    return Layer(row["arm"], path, passes=passes, table=table)


def _cluster_table(clusters: pd.DataFrame, row: Mapping[str, Any], rule: str, path: Path) -> Table:
    files = [_beside(path, "clusters.tsv"), path]
    when = f" {row['arm']} the warp" if row["arm"] in names.ARMS and row["arms"] > 1 else ""
    if clusters.empty:
        return Table(pd.DataFrame(), f"No voxel has {rule}{when}, so there are no clusters.", files)
    peaks, p = _strongest(clusters, _MOST_CLUSTERS), "p_fwe" if row["permutations"] else "q"
    frame = pd.DataFrame(
        {
            "No.": [f"{one.cluster}{chr(95 + one.peak) * (one.peak > 1)}" for one in peaks.itertuples()],
            "Voxels": [one.voxels if one.peak == 1 else "" for one in peaks.itertuples()],
            row["statistic"]: peaks["statistic"].to_numpy(),
            **{axis: peaks[axis].to_numpy() for axis in "xyz"},
            _P[p]: peaks[p].to_numpy(),
            "Region": peaks["region"].to_numpy(),
        }
    ).dropna(axis=1, how="all")
    caption = (
        f"Voxels with {rule}{when}. A letter marks a further peak of a cluster. A row moves the crosshair."
    )
    if len(peaks) < len(clusters):
        caption += f" These are the strongest {peaks['cluster'].nunique()} of {clusters['cluster'].nunique()} clusters."
    decimals = _coordinate_decimals(peaks) | {row["statistic"]: 1}
    return Table(
        frame, caption, files, {}, decimals, [_P[p]], [Place(None, point) for point in _points(peaks)]
    )


def _strongest(clusters: pd.DataFrame, most: int) -> pd.DataFrame:
    """The rows of the ``most`` strongest clusters of each sign, the strongest of either sign first."""
    tops = clusters[clusters["peak"] == 1]
    tops = tops.sort_values("statistic", key=abs, ascending=False, kind="stable")
    kept = tops.groupby(tops["statistic"] > 0).head(most)["cluster"]
    return clusters.set_index("cluster").loc[kept].reset_index()


def _points(peaks: pd.DataFrame) -> list[tuple[float, float, float]]:
    return [(x, y, z) for x, y, z in peaks[["x", "y", "z"]].to_numpy(float).tolist()]


def _coordinate_decimals(peaks: pd.DataFrame) -> dict[str, int]:
    return dict.fromkeys("xyz", int(np.any(peaks[["x", "y", "z"]].to_numpy(float) % 1)))
