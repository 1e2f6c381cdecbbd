"""``bids-fnorm``."""

import sys

from bids_fnorm.cli.console import execute
from bids_fnorm.cli.parser import build_parser, normalized
from bids_fnorm.settings import LEVELS, Settings


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = vars(build_parser().parse_args(normalized(sys.argv[1:] if arguments is None else arguments)))
    level, verbose = options.pop("analysis_level"), options.pop("verbose")
    # Platforms pass the first to every BIDS App, though no validator is run; the second has exited by now.
    del options["skip_bids_validation"], options["bids_exec_spec"]

    def work() -> None:
        settings = Settings(**options)
        from bids_fnorm.outputs import names
        from bids_fnorm.outputs.summaries import read_group_summary
        from bids_fnorm.workflow.pipeline import run

        out = run(settings, level)
        if LEVELS[level] == "analyze" and not settings.dry_run:
            print(read_group_summary(out)["sentence"])
            print(names.report(out))

    return execute(work, verbose)
