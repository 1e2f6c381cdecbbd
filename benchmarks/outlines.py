"""Both levels, with no option, on the outlines of real OpenNeuro datasets filled with small simulated scans."""

import sys
from collections import Counter

import harness
import studies
from printing import print_table


def one_dataset(folder, archive):
    harness.command(sys.executable, harness.SHARED / "tools/stand_in.py", archive, folder / "bids")
    harness.command(
        sys.executable, "-m", "bids_fnorm", folder / "bids", folder / "out", "group", "--nprocs", 1
    )
    summary = studies.read_summary(folder / "out")
    return {"Fitted to": summary["fit_on"], "Verdict": f"`{summary['verdict']}`"}


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, datasets=30)
    archives = sorted((harness.SHARED / "data/outlines").glob("*.tar.xz"))[: chosen.datasets]
    if not archives:
        sys.exit(f"There are no outlines in {harness.SHARED}. Set BIDS_FNORM_SHARED to the reference data.")
    counts, failed = Counter(), []
    for archive in archives:
        name = archive.name.removesuffix(".tar.xz")
        try:
            counts[tuple(studies.once(chosen.work / "outlines" / name, one_dataset, archive).items())] += 1
        except SystemExit as error:  # its folder stays, and it is tried again next time
            print(f"{name}: {str(error)[-2000:]}", file=sys.stderr, flush=True)
            failed.append(name)
    print(f"{counts.total()} of {len(archives)} datasets exit 0.")
    print_table(dict(row) | {"Datasets": count} for row, count in counts.most_common())
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
