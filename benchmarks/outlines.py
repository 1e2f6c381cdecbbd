"""Both levels, with no option, on the outlines of real OpenNeuro datasets filled with small simulated scans."""

import subprocess
import sys
from collections import Counter

import harness
import studies
from printing import print_table


def one_dataset(folder, archive):
    harness.command(sys.executable, harness.SHARED / "tools/stand_in.py", archive, folder / "bids")
    words = [sys.executable, "-m", "bids_fnorm", folder / "bids", folder / "out", "group", "--nprocs", "1"]
    done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        print(f"{archive.name}: {done.stderr[-2000:]}", file=sys.stderr, flush=True)
        return {"Exit code": done.returncode, "Fitted to": "", "Verdict": ""}
    summary = studies.read_summary(folder / "out")
    return {"Exit code": 0, "Fitted to": summary["fit_on"], "Verdict": summary["verdict"]}


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, datasets=30)
    archives = sorted((harness.SHARED / "data/outlines").glob("*.tar.xz"))[: chosen.datasets]
    if not archives:
        sys.exit(f"There are no outlines in {harness.SHARED}. Set BIDS_FNORM_SHARED to the reference data.")
    found = {
        name: studies.once(chosen.work / "outlines" / name, one_dataset, archive)
        for archive in archives
        for name in [archive.name.removesuffix(".tar.xz")]
    }
    counts = Counter(tuple(row.items()) for row in found.values())
    print_table(dict(row) | {"Datasets": count} for row, count in counts.most_common())
    if failed := [name for name, row in found.items() if row["Exit code"]]:
        sys.exit(f"Failed: {', '.join(failed)}")
