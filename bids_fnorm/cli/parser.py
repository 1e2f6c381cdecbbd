"""The options of ``bids-fnorm``. Their values are checked by ``Settings``, for the Python API too."""

import argparse
import json
from itertools import takewhile
from typing import Any

from bids_fnorm import __version__
from bids_fnorm.analyses.catalogue import CHOICES
from bids_fnorm.cli.console import Parser
from bids_fnorm.cli.descriptor import descriptor
from bids_fnorm.settings import BACK_RECONSTRUCTIONS, CONFOUND_STRATEGIES, FIT_ON, LEVELS, METHODS, PENALTIES

_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
# Given with no value, such an option goes back to its default instead of being inherited.
_ANY: dict[str, Any] = {"nargs": "*", "action": "extend"}


class _Describe(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


class _Negated(argparse.BooleanOptionalAction):
    """A switch whose field of ``Settings`` is named after its negative form."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        setattr(namespace, self.dest, str(option_string).startswith("--no-"))


def build_parser() -> Parser:
    """The parser, from which the Boutiques descriptor is made too."""
    parser = Parser(
        prog="bids-fnorm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Align people's networks, warp their runs, and test whether it helped.",
        epilog="The output folder remembers its settings: a later call inherits those that it does not give.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", help="a BIDS dataset, or fMRIPrep's output folder")
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", help="where the results go")
    parser.add_argument(
        "analysis_level",
        metavar="LEVEL",
        help="participant (up to the warped runs) or group (and the statistics); for clusters, participant1, "
        "group1, participant2 and group2",
    )

    add = _adder(parser, "choosing the data")
    add(
        "--participant-label",
        "subjects to normalize, or a file of their labels; the template still comes from all",
        metavar="LABEL",
        **_MANY,
    )
    add("--session-label --session-id", "sessions to use", metavar="LABEL", **_ANY)
    add(
        "--task --task-id -t",
        "tasks to warp and analyse (default: all but rest, or rest if there is no other)",
        metavar="TASK",
        **_ANY,
    )
    add("--rest-task", "the tasks that are rest (default: detected)", metavar="NAME", **_ANY)
    add(
        "--fit-on",
        "the runs that warps are fitted to (default: rest if four in five have it, else all)",
        choices=FIT_ON,
    )
    add("--space", "the standard space, such as MNI152NLin6Asym:res-2 (default: detected)", metavar="SPACE")
    add(
        "--exclude",
        "runs to leave out, such as sub-04_task-memory_run-2 or sub-07",
        metavar="ENTITIES",
        **_ANY,
    )
    add("--bids-filter-file", "pybids queries in JSON, as for fMRIPrep", metavar="FILE")
    add(
        "--derivatives -d", "folders of preprocessed runs (default: found in BIDS_DIR)", metavar="DIR", **_ANY
    )
    add("--output-voxel-mm", "voxel size when raw runs are preprocessed here (default: 3)", metavar="MM")

    add = _adder(parser, "networks")
    add("--confounds", "what is regressed out (default: basic)", choices=CONFOUND_STRATEGIES)
    add(
        "--fd-threshold",
        "censor volumes that move more: at rest, then in tasks (default: 0.5 0.9)",
        metavar="MM",
        nargs="*",
    )
    add(
        "--slice-time-ref",
        "when a volume was sampled, as a share of the TR (default: by StartTime)",
        metavar="FRACTION",
    )
    add("--smoothing-fwhm", "smoothing for group ICA and all statistics (default: 6)", metavar="MM")
    add(
        "--n-components",
        "components of the group ICA (default: auto, which is 20 and one for each artefact)",
        metavar="{N,auto,mdl}",
    )
    add("--subject-components", "components from each subject (default: 1.5 times as many)", metavar="N")
    add("--icasso-runs", "restarts of the ICA, to measure its stability (default: 10)", metavar="N")
    add(
        "--back-reconstruction",
        "how subject maps are made (default: by method)",
        choices=BACK_RECONSTRUCTIONS,
    )
    add(
        "--networks",
        "component numbers, network names or images (default: automatic)",
        metavar="NETWORK",
        **_ANY,
    )
    add("--template", "normalize to the template of an earlier output", metavar="DIR")
    add("--template-label", "build the template from these subjects only", metavar="LABEL", **_ANY)

    add = _adder(parser, "the warp")
    add("--method", "diffeo (default), or a method of the papers", choices=METHODS)
    add("--regularization", "larger is stiffer (default: auto for diffeo, else 0.01)", metavar="{auto,X}")
    add("--dct-basis", "cosines along x, y and z for the papers' fit (default: 7 8 7)", metavar="N", nargs=3)
    add("--dct-penalty", "its penalty (default: membrane)", choices=PENALTIES)
    add("--dct-iterations", "its iterations (default: 12)", metavar="N")
    add(
        "--warped-runs",
        "write the warped runs, which are most of the disk (default: yes; a later call can add them)",
        action=_Negated,
        dest="no_warped_runs",
    )

    add = _adder(parser, "statistics")
    add("--contrast", "such as 'go=go - stop' (default: each condition)", metavar="[TASK:]NAME=EXPR", **_ANY)
    add(
        "--condition-column",
        "the events' column of conditions (default: trial_type)",
        metavar="[TASK:]NAME",
        **_ANY,
    )
    add("--model", "a BIDS Stats Model", metavar="FILE")
    add("--analyses", "group analyses (default: all that the data allow)", choices=CHOICES, **_ANY)
    add("--group-column", "the column of participants.tsv with the groups (default: group)", metavar="NAME")
    add(
        "--groups", "the groups to compare, as earlier minus later (default: all)", metavar="GROUP", nargs="+"
    )
    add("--covariates", "columns of participants.tsv or phenotype/ to adjust for", metavar="NAME", **_ANY)
    add(
        "--predictors",
        "numeric columns of participants.tsv or phenotype/ to test, such as age",
        metavar="NAME",
        **_ANY,
    )
    add(
        "--paired-sessions",
        "test the first session minus the second, within subjects",
        metavar="LABEL",
        nargs=2,
    )
    add("--permutations", "for family-wise p; 0 for none (default: 1000)", metavar="N")
    add("--atlas", "a label image or an atlas's name, for region tables (default: AAL)", metavar="ATLAS")
    add("--region", "atlas labels or a mask image, for the regional threshogram", metavar="REGION", **_ANY)
    add("--t-threshold", "t thresholds of the before and after tables (default: 6)", metavar="T", **_ANY)
    add("--fdr", "the false discovery rate (default: 0.05)", metavar="Q")
    add(
        "--fnc-remove-evoked",
        "regress out the task before connectivity",
        action=argparse.BooleanOptionalAction,
    )
    add("--jica-components", "components of the joint ICA (default: mdl)", metavar="{N,mdl}")
    add("--jica-features", "the contrasts to join (default: one a task)", metavar="TASK:CONTRAST", **_ANY)
    add("--compare-with", "other output folders to set beside this one", metavar="DIR", **_ANY)

    add = _adder(parser, "running")
    add("--nprocs --nthreads --n-cpus", "worker processes (default: the cores that may be used)", metavar="N")
    add("--mem-mb --mem", "memory for all workers; limits their number", metavar="MB")
    add("--work-dir -w", "for working files, shared by all jobs (default: OUTPUT_DIR/.work)", metavar="DIR")
    add("--random-seed", "for ICA, permutations and classification (default: 0)", metavar="N")
    add("--dask-scheduler", "run subjects on this Dask cluster", metavar="ADDRESS")
    add("--dry-run", "check the inputs and print the plan; write nothing", action="store_true")
    add("--overwrite", "redo finished work that changed settings or inputs contradict", action="store_true")
    add("--verbose -v", "log in detail", action="store_true")
    parser.add_argument(
        "--skip-bids-validation", "--skip-bids-validator", action="store_true", help=argparse.SUPPRESS
    )
    parser.add_argument("--bids-exec-spec", action=_Describe, nargs=0, help="print the Boutiques descriptor")
    parser.add_argument("--version", action="version", version=f"bids-fnorm {__version__}")
    return parser


def normalized(arguments: list[str]) -> list[str]:
    """``arguments`` with ``-`` for ``_`` in the options' names, and no list swallowing the folders."""
    parts = [argument.partition("=") for argument in arguments]
    words = [
        name.replace("_", "-") + sign + value if name.startswith("--") else name + sign + value
        for name, sign, value in parts
    ]
    # These once took a fixed number of values, so scripts may give them before the folders, which a list swallows.
    for name, count in (("--rest-task", 1), ("--groups", 2)):
        if name in words:
            at = words.index(name)
            values = list(takewhile(lambda word: not word.startswith("-"), words[at + 1 :]))
            if any(word in LEVELS or "/" in word for word in values[count:]):
                words = [*words[:at], *words[at + 1 + count :], name, *values[:count]]
    return words


def _adder(parser: Parser, title: str) -> Any:
    group = parser.add_argument_group(title)
    return lambda flags, text, **options: group.add_argument(*flags.split(), help=text, **options)
