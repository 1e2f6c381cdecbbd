"""Run the commands of a page of the manual, as a reader would.

    python docs/tools/follow.py FOLDER docs/tutorial.md docs/how-to/*.md [--update]

Every ``sh`` and ``python`` block runs in FOLDER, in order, unless ``<!-- not run: why -->`` stands above it.
A ``json`` block under ``<!-- file: NAME -->`` is saved there. A block under ``<!-- printed -->`` shows what the
last one wrote to standard output, and ``--update`` rewrites it.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(
    r"(?:<!-- (?P<mark>[^:>]+?)(?:: (?P<about>[^>]+?))? -->\n+)?^```(?P<language>\w+)\n(?P<text>.*?)^```$",
    re.DOTALL | re.MULTILINE,
)
_RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def follow(page: Path, folder: Path, first_on_path: Path | None = None) -> str:
    """Run the blocks of ``page`` in ``folder``, and return its text with what they printed this time."""
    places = [first_on_path, Path(sys.executable).parent, os.environ["PATH"]]
    environment = os.environ | {"PATH": os.pathsep.join(str(place) for place in places if place)}
    printed = ""

    def visit(block: re.Match) -> str:
        nonlocal printed
        if block["mark"] == "printed":
            return f"{block[0][: block.start('text') - block.start()]}{printed}```"
        if block["mark"] == "file":
            (folder / block["about"]).write_text(block["text"], encoding="utf-8")
        elif block["language"] in _RUNNERS and block["mark"] != "not run":
            command = [*_RUNNERS[block["language"]], block["text"]]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"In {page}, this failed:\n{block['text']}\n{done.stdout}{done.stderr}")
            printed = done.stdout.replace(f"{folder.resolve()}{os.sep}", "")
        return block[0]

    return BLOCK.sub(visit, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("pages", type=Path, nargs="+")
    parser.add_argument("--update", action="store_true", help="write what was printed into the pages")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for path in options.pages:
        text = follow(path, options.folder)
        if options.update:
            path.write_text(text, encoding="utf-8")
        print(f"{path}: every block ran")
