"""The 19 public Stats Models, unchanged, through the group level on simulated scans that have their variables.

Three run on the outlines of the datasets that they were written for. The others' variables are planted.
"""

import json
import shutil
import subprocess
import sys
import tarfile

import harness
import numpy as np
import pandas as pd

MODELS = harness.SHARED / "data/models"
OUTLINES = {"001": "ds000003", "narps": "ds001734", "ds0005_altered_single_grp_avg_w_covar": "ds000005"}
QUICK = ("--n-components", 10, "--icasso-runs", 2, "--analyses", "glm", "--permutations", 50, "--nprocs", 1)
TRIALS = 24


def gambles(rng):
    gain, loss = rng.integers(10, 40, TRIALS), rng.integers(5, 20, TRIALS)
    return {"gain": gain, "loss": loss, "distance from indifference": np.abs(gain / 2 - loss)}


def faces(rng):
    kinds = rng.permutation(np.arange(TRIALS) % 4)
    table = {"face_type": np.where(kinds < 2, "famous", "unfamiliar"), "repetition_type": 1 + kinds % 2}
    lags = rng.uniform(-1, 1, TRIALS)
    for name, kind in (("famous", 1), ("nonfamous", 3)):
        table |= {f"{name}_2_lag_order_{n}": np.where(kinds == kind, lags**n, np.nan) for n in (1, 2)}
    return table


# Each planted task's runs, and what makes the columns of its events.
TASKS = {
    "mixedgamblestask": (3, gambles),
    "facerepetition": (1, faces),
    "FaceRepetition": (1, faces),
    "auditory": (1, lambda _: {"trial_type": "listening"}),
    "rest": (1, None),
}
# The cells of these designs need more subjects than the others' six.
SUBJECTS = {"anova_2_by_4": 16, "one_factor": 8, "two_by_two": 8}


def plant(root, task, subjects):
    """The outline of a dataset with one task."""
    rng, (runs, columns) = np.random.default_rng(0), TASKS[task]
    root.mkdir(parents=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": task, "BIDSVersion": "1.10.0"}))
    (root / f"task-{task}_bold.json").write_text(json.dumps({"TaskName": task, "RepetitionTime": 2}))
    number = np.arange(subjects)
    people = {
        "participant_id": [f"sub-{n + 1:02d}" for n in number],
        "sex": np.where(number % 2, "F", "M"),
        "age": rng.integers(20, 60, subjects),
        "fake_patient_grp": 1 + number // 2 % 4,
        "fake_task_pres": 1 + number // 2 % 2,
    }
    pd.DataFrame(people).to_csv(root / "participants.tsv", sep="\t", index=False)
    for subject in people["participant_id"]:
        (root / subject / "func").mkdir(parents=True)
        stems = [f"func/{subject}_task-{task}_run-{run + 1}" for run in range(runs)]
        scans = {"filename": [f"{stem}_bold.nii.gz" for stem in stems], "runnum": range(1, runs + 1)}
        pd.DataFrame(scans).to_csv(root / subject / f"{subject}_scans.tsv", sep="\t", index=False)
        for stem in stems:
            (root / subject / f"{stem}_bold.nii.gz").touch()
            if columns:
                onsets = np.round(4 + 6 * np.arange(TRIALS) + rng.uniform(0, 4, TRIALS), 2)
                events = pd.DataFrame({"onset": onsets, "duration": 1.5, **columns(rng)})
                events.to_csv(root / subject / f"{stem}_events.tsv", sep="\t", index=False, na_rep="n/a")


def filled(work, name, task=None):
    """A public outline, or one planted with the ``task``, with simulated scans."""
    study, archive = work / name, MODELS / f"{name}.tar.xz"
    if not study.exists():
        if task:
            outline, archive = work / f"{name}-outline", work / f"{name}.tar"
            shutil.rmtree(outline, ignore_errors=True)
            plant(outline, task, max(SUBJECTS.values()) if task == "mixedgamblestask" else 4)
            with tarfile.open(archive, "w") as packed:
                packed.add(outline, ".")
        begun = work / f"{name}-begun"
        harness.command(sys.executable, harness.SHARED / "tools/stand_in.py", archive, begun)
        begun.rename(study)
    return study


def attempt(work, path):
    """Run one model, and say what came of it. Models of one study share an output folder, and so its warps."""
    name, content = path.name.removeprefix("model-").removesuffix("_smdl.json"), json.loads(path.read_text())
    (task,) = np.ravel(content["Input"]["task"])
    options = []
    if name in OUTLINES:
        study = filled(work, OUTLINES[name])
    else:
        study = filled(work, f"planted{list(TASKS).index(task)}", task)
    if study.name == "planted0":
        count = next((count for word, count in SUBJECTS.items() if word in name), 6)
        labels = [f"{n + 1:02d}" for n in range(count)]
        options = ["--template-label", *labels[:4], "--participant-label", *labels]
    out = study.with_name(f"{study.name}-out")
    words = [sys.executable, "-m", "bids_fnorm", study, out, "group", "--model", path, "--overwrite"]
    done = subprocess.run(list(map(str, [*words, *QUICK, *options])), capture_output=True, text=True)
    (work / f"{name}.log").write_text(done.stderr)
    if done.returncode:
        outcome = "refused" if done.returncode == 64 else "FAILED"
        return name, outcome, done.stderr.rpartition("error:")[2].replace(f"{path}:", "").strip()[:300]
    subject = len(list(min(out.glob("sub-*/")).glob("func/*desc-after_stat-z_statmap.nii.gz")))
    group = list(out.glob("group/**/*desc-after_stat-[tF]_statmap.nii.gz"))
    of_nodes = sum("_node-" in one.name for one in group)
    return (
        name,
        "ran",
        f"{subject} maps a subject, {len(group)} of the group, {of_nodes} of those from its nodes",
    )


def run(work, wanted):
    work = work / "models"
    work.mkdir(exist_ok=True)
    outcomes = []
    for path in filter(wanted, sorted(MODELS.glob("*.json"))):
        name, outcome, detail = attempt(work, path)
        outcomes.append(outcome)
        print(f"{name}: {outcome}; {detail}", flush=True)
    print(f"{outcomes.count('ran')} of {len(outcomes)} ran, and {outcomes.count('refused')} were refused.")
    if "FAILED" in outcomes:
        sys.exit(1)


def has_outline(path):
    return any(path.name == f"model-{name}_smdl.json" for name in OUTLINES)


if __name__ == "__main__":
    harness.main(
        __doc__,
        {
            "outlines": lambda work: run(work, has_outline),
            "planted": lambda work: run(work, lambda path: not has_outline(path)),
        },
    )
