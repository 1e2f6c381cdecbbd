"""``bids-fnorm-apply``."""

from bids_fnorm import __version__
from bids_fnorm.cli.console import Parser, execute


def build_parser() -> Parser:
    """The parser, from which the manual's option reference is made too."""
    parser = Parser(prog="bids-fnorm-apply", description="Apply a subject's transform to a 3D or 4D image.")
    parser.add_argument(
        "image", metavar="IMAGE", help="a NIfTI image on any grid, in the transform's source space"
    )
    parser.add_argument("transform", metavar="XFM", help="a *_xfm.nii.gz file")
    parser.add_argument("output", metavar="OUTPUT", help="the warped image, on the transform's grid")
    parser.add_argument(
        "--interpolation",
        choices=("cubic", "linear", "nearest"),
        help="default: nearest for masks and label images, cubic for all else",
    )
    parser.add_argument("--version", action="version", version=f"bids-fnorm {__version__}")
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = build_parser().parse_args(arguments)

    def work() -> None:
        from bids_fnorm.workflow.apply import apply_transform

        apply_transform(**vars(options))

    return execute(work)
