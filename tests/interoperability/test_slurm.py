"""container/slurm.sh, with stand-ins for sbatch and apptainer that record their arguments."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bids_fnorm.cli.parser import build_parser

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script is for Linux clusters")

SCRIPT = Path(__file__).parents[2] / "container/slurm.sh"
RECORDER = f"""#!{sys.executable} -S
import json, os, sys
asked = {{word.partition("=")[0] for word in sys.argv}} & {{"--mem", "--mem-per-cpu", "--mem-per-gpu"}}
if len(asked) > 1:
    sys.exit("fatal: --mem, --mem-per-cpu, and --mem-per-gpu are mutually exclusive.")
if "--parsable" in sys.argv and any(name.startswith("SLURM_MEM_PER") for name in os.environ):
    sys.exit("the job would inherit another's memory")
with open(sys.argv[0] + ".calls", "a+") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
    calls.seek(0)
    print(f"{{len(calls.readlines())}};cluster")
"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.bids, self.out = folder, folder / "it's a $(study)", folder / "out *"
        for subject in range(1, 6):
            (self.bids / f"sub-0{subject}").mkdir(parents=True)
        (self.bids / "sub-01.html").touch()
        (folder / "image.sif").touch()
        for program in ("sbatch", "apptainer"):
            (folder / program).write_text(RECORDER)
            (folder / program).chmod(0o755)

    def run(self, command, folder=None, **variables):
        environment = {"PATH": f"{self.folder}:{os.defpath}"} | variables
        return subprocess.run(
            command, cwd=folder or self.folder, env=environment, capture_output=True, text=True
        )

    def submit(self, *options, **variables):
        return self.run([SCRIPT, "image.sif", self.bids.name, self.out.name, *options], **variables)

    def start(self, job, index=0, **variables):
        folder = next(word.removeprefix("--chdir=") for word in job if word.startswith("--chdir="))
        command = job[job.index(str(SCRIPT.resolve())) :]
        return self.run(command, folder, SLURM_ARRAY_TASK_ID=str(index), **variables)

    def calls(self, program):
        path = self.folder / f"{program}.calls"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


def test_the_levels_wait_for_each_other(cluster):
    assert cluster.submit(GROUP_SBATCH="--mem=1G --qos=long").returncode == 0
    jobs = cluster.calls("sbatch")
    assert [job[job.index("--job") + 1] for job in jobs] == [
        "participant1",
        "group1",
        "participant2",
        "group2",
    ]
    waits = [[word for word in job if word.startswith("--dependency")] for job in jobs]
    assert waits == [[], *([f"--dependency=afterany:{number}"] for number in (1, 2, 3))]
    assert ["--array=0-4" in job for job in jobs] == [True, False, True, False]
    assert ["--qos=long" in job for job in jobs] == [False, True, False, True]


def test_a_short_array_shares_out_every_subject_and_text_stays_text(cluster):
    contrast = "odd=`a` - $b * 'c'"
    cluster.submit("--contrast", contrast, MAX_JOBS="2")
    job = cluster.calls("sbatch")[0]
    assert "--array=0-1" in job
    assert [cluster.start(job, index).returncode for index in (0, 1)] == [0, 0]
    labels = []
    for call in cluster.calls("apptainer"):
        assert f"{cluster.bids}:{cluster.bids}:ro" in call
        given = build_parser().parse_args(call[call.index("bids-fnorm") + 1 :])
        assert (given.bids_dir, given.output_dir) == (str(cluster.bids), str(cluster.out))
        assert given.contrast == [contrast]
        labels.append(given.participant_label)
    assert labels == [["sub-01", "sub-03", "sub-05"], ["sub-02", "sub-04"]]


@pytest.mark.parametrize(
    ("variables", "arrays", "singles"),
    [
        ({}, ["--mem=4G"], ["--mem=16G"]),
        ({"PARTICIPANT_SBATCH": "--mem-per-cpu=3G"}, ["--mem-per-cpu=3G"], ["--mem=16G"]),
        ({"GROUP_SBATCH": "--qos=long --mem-per-cpu 3G"}, ["--mem=4G"], ["--mem-per-cpu"]),
        ({"GROUP_SBATCH": "--mem-bind=local"}, ["--mem=4G"], ["--mem=16G", "--mem-bind=local"]),
        ({"SBATCH_MEM_PER_CPU": "3G"}, [], []),
        ({"SLURM_MEM_PER_NODE": "64000"}, ["--mem=4G"], ["--mem=16G"]),
    ],
)
def test_memory_is_asked_for_in_one_way(cluster, variables, arrays, singles):
    done = cluster.submit(**variables)
    assert done.returncode == 0, done.stderr
    asked = [[word for word in job if word.startswith("--mem")] for job in cluster.calls("sbatch")]
    assert asked == [arrays, singles] * 2


@pytest.mark.parametrize(
    ("variables", "mem_mb"),
    [
        ({"SLURM_MEM_PER_NODE": "5000"}, "5000"),
        ({"SLURM_MEM_PER_CPU": "1500"}, "6000"),
        ({"SLURM_MEM_PER_NODE": "0"}, None),
    ],
)
def test_a_job_keeps_to_its_allocation(cluster, variables, mem_mb):
    cluster.submit()
    cluster.start(cluster.calls("sbatch")[1], SLURM_CPUS_PER_TASK="4", **variables)
    (call,) = cluster.calls("apptainer")
    given = vars(build_parser().parse_args(call[call.index("bids-fnorm") + 1 :]))
    assert (given["nprocs"], given.get("mem_mb")) == ("4", mem_mb)


def test_without_a_template_the_later_levels_stop_at_once(cluster):
    cluster.submit()
    for job in cluster.calls("sbatch")[2:]:
        assert "There is no template" in cluster.start(job).stderr
    assert cluster.calls("apptainer") == []


@pytest.mark.parametrize(
    ("options", "variables", "message"),
    [
        (["--participant_label", "01"], {}, "Leave the option out"),
        ([], {"MAX_JOBS": "0"}, "MAX_JOBS must be"),
        ([], {"LABELS": "absent"}, "Cannot read absent"),
        ([], {"LABELS": "image.sif"}, "has no subjects"),
        ([], {"LABELS": "sbatch"}, "no subject label"),
    ],
)
def test_bad_input_submits_nothing(cluster, options, variables, message):
    done = cluster.submit(*options, **variables)
    assert done.returncode and message in done.stderr
    assert cluster.calls("sbatch") == [] and not cluster.out.exists()
