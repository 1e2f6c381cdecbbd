"""The papers' comparisons of the group maps before and after, for each contrast and featured component."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_fnorm.analyses import circularity, samples
from bids_fnorm.analyses.before_after import FOLDER, Options, measures
from bids_fnorm.analyses.before_after.group_maps import GroupMap, MapName, compared_maps
from bids_fnorm.analyses.before_after.mean_images import write_mean_images
from bids_fnorm.analyses.cohort import Cohort, Skipped
from bids_fnorm.analyses.declaration import ACTIVE_Z
from bids_fnorm.analyses.task_ica import files as ica_files
from bids_fnorm.anatomy.atlases import Atlas, load_atlas, region_mask
from bids_fnorm.correlation import agreement_with_others
from bids_fnorm.formats.images import read_image
from bids_fnorm.outputs import names
from bids_fnorm.statistics.regions import compare_regions, gain_percent

_PAIRED_TEST = (
    "paired_p is a two-sided paired t-test of Fisher's z. It is too small, as the subjects share that mean; "
    "adjusted_p allows for this, and is n/a where the mean r is not clearly above 0."
)


def run(cohort: Cohort, options: Options) -> None:
    """Write overlaps, threshograms, region tables, transition zones, counts, agreement and mean images."""
    if len(cohort.arms) < 2:
        raise Skipped("Nothing was warped, so there is no before and after.")
    targets = compared_maps(cohort)
    if not targets and not cohort.tasks:
        raise Skipped("There are no task runs.")
    atlas = load_atlas(options.atlas, cohort.grid, cohort.space)
    level, rows, described = options.fdr, [], []
    for target in targets:
        maps = {arm: GroupMap.read(target, cohort.out, arm, level) for arm in names.ARMS}
        within = cohort.of(target.entities["task"])
        region = _write_profiles(within, options, target, maps, atlas)
        agreement = _write_subjects(within, target)
        rows += [
            {"map": target.title} | row | agreement
            for row in _write_thresholded(within, options, target, maps, atlas)
        ]
        described.append(asdict(target) | {"region": region})
    if rows:
        description = (
            "One row for each map and t threshold. t_mean is over the voxels that pass in either arm. r is a "
            "subject's correlation with the mean of the others. "
        ) + _PAIRED_TEST
        cohort.write_table(pd.DataFrame(rows), description, "overview", FOLDER)
    cohort.notes.extend(circularity.seen_responses(cohort))
    for task in cohort.tasks:
        if ica_files.has_components(cohort, task):
            _write_every_component(cohort, options, task)
            cohort.notes.extend(circularity.seen_networks(cohort, task))
    listed = " and ".join(f"{threshold:g}" for threshold in options.thresholds)
    methods = (
        f"Group maps before and after were compared at t > {listed} and a false discovery rate of {level:g}, "
        + (
            f"over the brain and in the regions of the atlas {atlas.title}."
            if atlas.names
            else "over the brain."
        )
    )
    if not atlas.names:
        cohort.notes.append(
            "No atlas comes with this space, so the tables have no regions; --atlas names one."
        )
    summary = {"targets": described, "thresholds": options.thresholds, "fdr": level, "atlas": atlas.title}
    summary |= {"mean_image": write_mean_images(cohort)} | ({"methods": methods} if targets else {})
    cohort.write_summary("before_after", summary)


def _write_thresholded(
    cohort: Cohort, options: Options, target: MapName, maps: dict[str, GroupMap], atlas: Atlas
) -> list[dict[str, Any]]:
    """Write the overlap and the region table at every threshold; return the overview's rows."""
    rows, overlaps, tables = [], [], []
    for threshold in options.thresholds:
        labels = measures.overlap(*(own.passing(threshold) for own in maps.values()))
        table = compare_regions(*(own.regions(threshold, atlas, cohort.grid) for own in maps.values()))
        table.insert(0, "threshold", threshold)
        row = {"threshold": threshold} | {f"voxels_{arm}": table[f"voxels_{arm}"].sum() for arm in maps}
        row["voxels_gain_percent"] = float(gain_percent(row["voxels_before"], row["voxels_after"]))
        row |= measures.overlap_counts(labels)
        for arm, own in maps.items():
            row[f"t_max_{arm}"] = own.t[cohort.mask].max()
            row[f"t_mean_{arm}"] = own.t[labels > 0].mean() if labels.any() else np.nan
        rows.append(row)
        overlaps.append(labels)
        tables.append(table)
    cut = {"Thresholds": options.thresholds, "FalseDiscoveryRate": options.fdr}
    sidecar = {
        "Description": "In which arms a voxel passes; one volume a t threshold.",
        **cut,
        "Labels": measures.OVERLAP_LABELS,
    }
    cohort.write_map(np.stack(overlaps, axis=-1), sidecar, "overlap", FOLDER, **target.entities)
    description = (
        "The passing voxels of each region: the peak's position in mm, maximum and mean t and the number of "
        "voxels in each arm; gains as percentages of before; and how far the peak moved."
    )
    sidecar = {"Description": description, "Atlas": atlas.title, **cut}
    cohort.write_table(pd.concat(tables), sidecar, "regions", FOLDER, **target.entities)
    return rows


def _write_profiles(
    cohort: Cohort, options: Options, target: MapName, maps: dict[str, GroupMap], atlas: Atlas
) -> str:
    """Write the threshogram and the transition zones; return the name of the threshogram's region."""
    t = {arm: own.t[cohort.mask] for arm, own in maps.items()}
    name, region = _region(cohort, options, atlas, (t["before"] + t["after"]) / 2)
    description = "Voxels with t above each threshold, uncorrected, in the brain and in the Region."
    sidecar: dict[str, Any] = {"Description": description, "Region": name}
    cohort.write_table(measures.threshogram(t, region), sidecar, "threshogram", FOLDER, **target.entities)

    zones, bands = measures.transition_zones(t, options.thresholds[0])
    description = (
        "In which arms a voxel's t lies within a band, uncorrected; a volume and a row for each band."
    )
    sidecar = {"Description": description, "Labels": measures.OVERLAP_LABELS}
    cohort.write_map(zones, sidecar, "transitions", FOLDER, **target.entities)
    cohort.write_table(bands, description, "bands", FOLDER, **target.entities)
    return name


def _region(cohort: Cohort, options: Options, atlas: Atlas, t: np.ndarray) -> tuple[str, np.ndarray]:
    """The name and voxels (V,) of ``--region``, or else of the region with most of the strongest ``t``."""
    if requested := options.region:
        name = ", ".join(Path(region).name for region in requested)
        return name, region_mask(atlas, requested, cohort.grid)[cohort.mask]
    labels = atlas.labels[cohort.mask]
    if not labels.any():
        return "no region of the atlas", labels > 0
    strongest = labels[(labels > 0) & (t >= np.quantile(t[labels > 0], 0.95))]
    label = int(np.bincount(strongest).argmax())
    return atlas.names[label], labels == label


def _write_subjects(cohort: Cohort, target: MapName) -> dict[str, float]:
    """Write the counts of active subjects and each subject's agreement; return the paired test."""
    task = target.entities["task"]
    if "ic" in target.entities:
        table = ica_files.task_agreement(cohort, task)
        table = table[table.pop("component") == int(target.entities["ic"])]
        counts = {arm: read_image(target.path(cohort.out, arm, "count"))[0] for arm in names.ARMS}
    else:
        contrast = target.entities["contrast"]
        subjects = cohort.subjects_with(task, contrast)
        table, counts = pd.DataFrame(samples.participants(cohort, subjects)), {}
        for arm in names.ARMS:
            total, counts[arm] = np.zeros((2, cohort.mask.sum()))
            for subject in subjects:
                total += cohort.contrast_map(subject, task, contrast, arm)
                counts[arm] += cohort.contrast_map(subject, task, contrast, arm, "z") > ACTIVE_Z
            table[arm] = [
                float(agreement_with_others(cohort.contrast_map(subject, task, contrast, arm), total))
                for subject in subjects
            ]
    for arm, count in counts.items():
        description = f"How many of {len(table)} subjects have z > {ACTIVE_Z:g}, {arm} the warp."
        cohort.write_map(count.astype(np.int32), description, "counts", FOLDER, **target.entities, desc=arm)
    cohort.write_table(
        table,
        "Correlation of each subject's map with the mean of the other subjects', in each arm.",
        "agreement",
        FOLDER,
        **target.entities,
    )
    return measures.paired_agreement(table["before"].to_numpy(), table["after"].to_numpy())


def _write_every_component(cohort: Cohort, options: Options, task: str) -> None:
    """Write the voxel counts and the paired test for all of a task's components, featured or not."""
    table, threshold = ica_files.task_components(cohort, task)[["component", "name"]], options.thresholds[0]
    for arm in names.ARMS:
        t = read_image(ica_files.t_maps(cohort.out, task, arm))[0]
        table[f"voxels_{arm}"] = (t > threshold).sum(axis=(0, 1, 2))
    tests = [
        measures.paired_agreement(rows["before"].to_numpy(), rows["after"].to_numpy())
        for _, rows in ica_files.task_agreement(cohort, task).groupby("component")
    ]
    description = (
        f"Each component's voxels with t > {threshold:g}, and the subjects' correlation r with the mean of "
        "the others. Nothing is corrected for multiple tests. "
    ) + _PAIRED_TEST
    cohort.write_table(table.join(pd.DataFrame(tests)), description, "components", FOLDER, task=task)
