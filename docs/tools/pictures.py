"""Make the manual's pictures from the demo's results, once the tutorial has been followed.

python docs/tools/pictures.py demo/fnorm
"""

import sys
from pathlib import Path

import idea_figure

IMAGES = Path(__file__).parents[1] / "images"

if __name__ == "__main__":
    idea_figure.draw(Path(sys.argv[1])).savefig(IMAGES / "idea.webp", dpi=120)
