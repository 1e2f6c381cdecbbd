"""Accuracy on the reference data, by their own scorer: real rest, and a study from another simulator."""

import harness
import studies
from other_methods import PAPERS
from printing import change, print_table

REST20 = harness.SHARED / "data/rest20"
METHODS = {
    "default": ("The default", {}),
    "overfitted": ("The default, overfitted by `--regularization 1e-4`", {"regularization": 1e-4}),
    **{method: (f"`{method}`", settings) for method, settings in PAPERS.items()},
}


def shape(score):
    """The columns that both kinds of data have."""
    return {
        "Voxels": change(score["voxel_gain"]),
        "Warp, mm": f"{score['displacement_mm']:.1f}",
        "Least Jacobian": f"{score['min_jacobian']:.2f}" if score["min_jacobian"] > 0 else "folds",
    }


def real_row(title, out):
    score = harness.score(REST20, out)
    gains = {"Agreement": f"{score['agreement_gain']:+.3f}", "People improved": score["subjects_improved"]}
    return {"Method on `rest20`": title, **gains, **shape(score)}


def verdict(out):
    return {"Verdict": f"`{studies.read_summary(out)['verdict']}`"}


def on_rest20(work, method):
    return studies.normalized(REST20, work / "rest20" / method, **METHODS[method][1])


def ants_syn(work):
    """Every setting is scored, so the best of them is picked with the answers in hand."""
    import syn

    ours, rows = on_rest20(work, "default"), []
    for number, setting in enumerate((syn.DEFAULT, *syn.COARSE_CANDIDATES)):
        out = syn.warp_subjects(ours, studies.kept(ours.with_name(f"syn-{number}"), setting), setting)
        rows.append(real_row("ANTs SyN, tuned" if number else "ANTs SyN, its defaults", out))
    return [max(rows[1:], key=lambda row: float(row["Agreement"])), rows[0]]


def other_simulator(chosen):
    size = ("--subjects", chosen.subjects, "--voxel-mm", *[chosen.voxel_mm] * 3)
    study = harness.cohort(studies.kept(chosen.work / "other-simulator", size), "--lifelike", *size)
    out = studies.normalized(study / "bids", study / "default")
    score = harness.score(study, out)
    return {
        "Simulated study": "Lifelike, from the other simulator",
        "Misalignment left": f"{score['error_ratio']:.0%} of {score['error_before_mm']:.1f} mm",
        "With the true warps": change(score["voxels_ideal"] / score["voxels_before"] - 1),
        **shape(score),
        **verdict(out),
    }


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, [*METHODS, "syn", "other-simulator"], **studies.FULL_SIZE)
    outs = {METHODS[part][0]: on_rest20(chosen.work, part) for part in chosen.only if part in METHODS}
    rows = [real_row(title, out) | verdict(out) for title, out in outs.items()]
    if "syn" in chosen.only:
        rows += ants_syn(chosen.work)
    if rows:
        print_table(rows)
    if "other-simulator" in chosen.only:
        print_table([other_simulator(chosen)])
