"""``bids-fnorm-demo``."""

from pathlib import Path

from bids_fnorm.cli.console import Parser, execute
from bids_fnorm.errors import UsageError
from bids_fnorm.settings import Settings

_MARK = ".bids-fnorm-demo"
_PLANTED = (
    "This study is simulated. Its networks are misaligned by 5 mm. In patients, the salience and dorsal "
    "attention networks respond less, and the auditory and middle temporal networks are not coupled."
)


def build_parser() -> Parser:
    """The parser, from which the manual's option reference is made too."""
    parser = Parser(prog="bids-fnorm-demo", description="Simulate a small study and run both levels on it.")
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="gets the study in bids/ and the results in fnorm/"
    )
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    folder = build_parser().parse_args(arguments).folder

    def work() -> None:
        from bids_fnorm.formats.files import write_text
        from bids_fnorm.outputs import names
        from bids_fnorm.simulation.study import write_study
        from bids_fnorm.workflow.pipeline import run

        study = folder / "bids"
        if study.exists() and not (study / _MARK).exists():
            raise UsageError(f"{study} exists and is not the demo's. Choose another folder.")
        write_text(study / _MARK, f"{_PLANTED}\n")
        write_study(study, subjects=16)
        settings = Settings(bids_dir=study, output_dir=folder / "fnorm", n_components=14, overwrite=True)
        for level in ("participant", "group"):
            run(settings, level)
        print(_PLANTED)
        print(names.report(settings.output_dir))

    return execute(work)
