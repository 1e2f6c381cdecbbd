"""The components of each task's group ICA."""

from pathlib import Path

import pandas as pd

from bids_fnorm.analyses.declaration import DEFAULT_FDR
from bids_fnorm.analyses.map_tests.section import leading_clusters, overview, read_tests
from bids_fnorm.analyses.task_ica import FOLDER
from bids_fnorm.anatomy.known_networks import by_system
from bids_fnorm.formats.files import read_json, sidecar_path
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_group_summary, read_summary
from bids_fnorm.report.blocks import Block, Paragraph, Section, Table
from bids_fnorm.report.maps import Layer, Map, Place, Rank
from bids_fnorm.report.wording import cautions, counted, joined, network_label, reported_arm, share_by_arm

_Z = 2.0
_MOST_TOLD = 3
_HEADINGS = {
    "name": "Network",
    "component": "Component no.",
    "role": "Featured as",
    "iq": "Stability",
    "match": "Match",
    "task_fit": "Task fit",
    "slow": "Slow",
    "reason": "As a network",
}


def build(out: Path) -> Section | None:
    """A sub-section for each task: a table of its components, and of how the groups differ in them."""
    if not (summary := read_summary(out, "ica")):
        return None
    blocks: list[Block] = [
        *cautions(summary),
        Paragraph(
            "Each arm was decomposed on its own, and the components were then paired by their maps. A component that "
            "is one of the template's networks has its name. A component's t map is made from the data that defined "
            "it, so its t and p values are too favourable. They are so in both arms: use them to compare, not to infer."
        ),
    ]
    level = summary.get("fdr", DEFAULT_FDR)  # an earlier release had no other
    driven, differences = [], []
    for task in summary["tasks"]:
        table = read_results(names.group_file(out, "components", "tsv", FOLDER, task=task))
        best = table[table["role"] == "task-related"]
        driven += [f"{network_label(row.component, row.name)} in {task}" for row in best.itertuples()]
        parts: list[Block] = [_components(out, task, table)]
        if (path := names.group_file(out, "differences", "tsv", FOLDER, task=task)).exists():
            own = read_results(path)  # an earlier release had no network_q
            differences.append(own.assign(network_q=own.get("network_q", own["min_q"])))
            parts.append(_differences(out, task, differences[-1], path, level))
        parts += _featured(out, task, table, level)
        blocks.append(Section(f"Task {task}", parts, collapsed=len(summary["tasks"]) > 1))
    finding = _finding(out, driven, differences, level)
    return Section("Task ICA", blocks, about="The networks during each task", finding=finding)


def _finding(out: Path, driven: list[str], differences: list[pd.DataFrame], level: float) -> str:
    text = "No network follows the events of a task."
    if driven:
        more = f", among {counted(len(driven), 'task')}" if len(driven) > _MOST_TOLD else ""
        text = f"Most driven by the events: {joined(driven[:_MOST_TOLD])}{more}."
    if not differences:
        return text
    tests = pd.concat(differences, ignore_index=True)
    counts = (tests["network_q"] <= level).groupby(tests["arm"]).sum().to_dict()
    return (
        f"{text} The groups differ in {share_by_arm(out, counts, len(tests) // len(counts), 'network map')}."
    )


def _components(out: Path, task: str, table: pd.DataFrame) -> Table:
    paths = {
        arm: names.group_file(out, "components", "nii.gz", FOLDER, task=task, desc=arm) for arm in names.ARMS
    }
    paths = {arm: path for arm, path in paths.items() if path.exists()}
    table = table.iloc[by_system(table["name"].tolist())]
    maps = [
        Map(
            f"{task}: {network_label(row.component, row.name)}",
            [Layer(arm, path, row.component - 1) for arm, path in paths.items()],
            f"Component #{row.component} of the group ICA of the task {task}. z is the map over its SD, not a test.",
            "z",
            _Z,
            rank=Rank.CHECK if isinstance(row.role, str) else Rank.SPARE,
        )
        for row in table.itertuples()
    ]
    shown = table.assign(role=table["role"].fillna(""))[list(_HEADINGS)].dropna(axis=1, how="all")
    caption = (
        "Every component; a row opens its map. Stability is over ICA runs, match the correlation of the arms' maps, "
        "and task fit the share of its time course that the events explain. Slow is the share that is slow and broad "
        "in frequency, as neural activity is."
    )
    files = [names.group_file(out, "components", "tsv", FOLDER, task=task), *paths.values()]
    decimals = dict.fromkeys(("Stability", "Match", "Task fit", "Slow"), 2)
    return Table(
        shown.rename(columns=_HEADINGS), caption, files, decimals=decimals, places=list(map(Place, maps))
    )


def _featured(out: Path, task: str, components: pd.DataFrame, level: float) -> list[Section]:
    """The components that were tested one by one; an earlier release has no such table."""
    if not (path := names.group_file(out, "tests", "tsv", FOLDER, task=task)).exists():
        return []
    table, arm = read_results(path), reported_arm(out)
    labels = {row.component: network_label(row.component, row.name) for row in components.itertuples()}
    table["what"] = [f"{task}: test of {labels[number]}" for number in table["component"]]
    meaning = "A network's test of everyone is too favourable, as their data defined the network."
    tests = read_tests(out, table, level, arm, meaning, best=Rank.DETAIL)
    differences = [test for test in tests if test["test"] != "all"]
    clusters = leading_clusters(out, differences, arm, f"Where the groups differ {arm} the warp.")
    return [Section("Networks tested one by one", [*clusters, overview(tests, level, path)], collapsed=True)]


def _differences(out: Path, task: str, table: pd.DataFrame, path: Path, level: float) -> Table:
    groups = " minus ".join(read_group_summary(out)["groups"])
    found = path.parent.glob(f"task-{task}_group-*_stat-t_statmap.nii.gz")
    images = dict(sorted(((names.entities_of(one)["desc"], one) for one in found), reverse=True))
    volumes = read_json(sidecar_path(images["before"]))["Components"]
    arms = {arm: table[table["arm"] == arm].set_index("component") for arm in images}
    reported = arms[reported_arm(out)].sort_values("network_q", kind="stable")
    shown = pd.DataFrame(
        {"Network": [network_label(n, name) for n, name in reported["name"].items()]}, reported.index
    )
    for heading, column in {
        "Network's q": "network_q",
        "Voxels, t > 0": "positive_voxels",
        "Voxels, t < 0": "negative_voxels",
    }.items():
        shown = shown.assign(**{f"{heading}, {arm}": own[column] for arm, own in arms.items()})
    rule = f"at a false discovery rate of {level:g} over all the task's networks together"
    passes = {
        arm: {f"FDR q ≤ {level:g}": (one.with_name(one.name.replace("_stat-t_", "_stat-q_")), level)}
        for arm, one in images.items()
    }
    maps = [
        Map(
            f"{task}: {label}, {groups}",
            [Layer(arm, one, volumes.index(component), passes[arm]) for arm, one in images.items()],
            f"The test of the subjects' maps of this network, {rule}.",
            "t",
            3.0,
            rank=Rank.CHECK if reported["network_q"][component] <= level else Rank.SPARE,
        )
        for component, label in shown["Network"].items()
    ]
    return Table(
        shown,
        f"Where the networks' maps differ, {groups}, {rule}. That lets a few false voxels into networks that do not "
        "differ, so judge each by its own q, which is adjusted across the networks. A row opens its map.",
        [path, *images.values(), *sorted(path.parent.glob(f"task-{task}_group-*_clusters.tsv"))],
        p_values=[f"Network's q, {arm}" for arm in arms],
        places=list(map(Place, maps)),
    )
