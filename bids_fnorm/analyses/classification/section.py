"""How well the groups can be told apart in each arm."""

import re
from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd

from bids_fnorm.analyses.classification import FOLDER
from bids_fnorm.analyses.declaration import DEFAULT_FDR
from bids_fnorm.formats.result_tables import read_results
from bids_fnorm.outputs import names
from bids_fnorm.outputs.summaries import read_summary
from bids_fnorm.report.blocks import COLOURS, Block, Figure, Paragraph, Section, Table, new_figure
from bids_fnorm.report.wording import cautions, network_label, share_by_arm


def build(out: Path) -> Section | None:
    """One figure and one table for all tasks and classifiers."""
    if not (summary := read_summary(out, "classify")):
        return None
    files, tables = {}, {}
    for suffix in ("accuracy", "comparison"):
        paths = {
            task: names.group_file(out, suffix, "tsv", FOLDER, task=task) for task in summary["headline"]
        }
        files[suffix] = list(paths.values())
        parts = [read_results(path).assign(task=task) for task, path in paths.items()]
        table = pd.concat(parts)
        tables[suffix] = table.assign(classifier=table["classifier"].map(_named)).set_index(
            ["task", "classifier"]
        )
    accuracy, comparison = tables["accuracy"], tables["comparison"]
    arms = {arm: accuracy[accuracy["arm"] == arm] for arm in names.ARMS}

    table = pd.DataFrame({f"Accuracy {arm}": part["balanced_accuracy"] for arm, part in arms.items()})
    table["p of change, corrected"] = comparison["p_corrected"]
    for arm, part in arms.items():
        table[f"q against chance, {arm}"] = part["q_chance"]
    table["p of change, uncorrected (as published)"] = comparison["p_uncorrected"]
    blocks: list[Block] = [
        Paragraph(
            "Each classifier learns from half of the subjects and is scored on the others, over the same "
            "random splits in both arms. Accuracy is the mean of the two groups', so chance is 0.5."
        ),
        *cautions(summary),
        Figure(
            _figure(arms),
            "Mean accuracy and its SD over the splits. A grey tick marks what shuffled labels exceed one "
            "time in twenty; a mean to the left of its tick could well be chance.",
            files["accuracy"],
        ),
        Table(
            table.reset_index().rename(columns={"task": "Task", "classifier": "Classifier"}),
            "Judge the change by the corrected p, and each arm by its permutation test (q: FDR-adjusted "
            "across a task's classifiers). The uncorrected p is the 2015 paper's paired t-test: the splits "
            "share subjects, so it is often tiny when nothing has changed.",
            [*files["accuracy"], *files["comparison"]],
            decimals={f"Accuracy {arm}": 2 for arm in arms},
            p_values=[name for name in table if not name.startswith("Accuracy")],
        ),
    ]
    level = summary.get("fdr", DEFAULT_FDR)  # an earlier release had no other
    counts = {arm: int((own["q_chance"] <= level).sum()) for arm, own in arms.items()}
    finding = f"The groups are told apart by {share_by_arm(out, counts, len(table), 'classifier')}."
    return Section("Classification", blocks, about="Can the groups be told apart?", finding=finding)


def _named(classifier: str) -> str:
    """The files give a shapelet's network with its number, which would read as a count."""
    match = re.fullmatch(r"shapelet: ([0-9]+) (.*)", classifier)
    return f"shapelets of {network_label(int(match[1]), match[2])}" if match else classifier


def _figure(arms: dict[str, pd.DataFrame]) -> matplotlib.figure.Figure:
    labels = [f"{task}, {classifier}" for task, classifier in arms["before"].index]
    figure = new_figure(9, 1.0 + 0.36 * len(labels))
    axis = figure.subplots()
    for offset, (arm, part) in zip((-0.17, 0.17), arms.items(), strict=True):
        rows = np.arange(len(part)) + offset
        axis.errorbar(
            part["balanced_accuracy"], rows, xerr=part["sd"], fmt="o", color=COLOURS[arm], label=arm
        )
        axis.plot(part["chance_95"], rows, "|", color=COLOURS["control"], ms=9, mew=2, zorder=3)
    axis.axvline(0.5, color=COLOURS["control"], ls=":")
    axis.set(xlim=(0, 1), ylim=(len(labels) - 0.5, -0.5), xlabel="Balanced accuracy on the held-out half")
    axis.set_yticks(range(len(labels)), labels, fontsize=9, parse_math=False)
    axis.legend(loc="upper left", frameon=False)
    return figure
