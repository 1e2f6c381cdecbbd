"""``--exclude``: which scans it matches, and how a message spells it."""

import re
import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence

from bids_fnorm.errors import FnormError, NoMatchError, UsageError, combined, listing
from bids_fnorm.inputs.file_names import DERIVED, Named, scan_key
from bids_fnorm.inputs.study import Unused, run_name

EXCLUDED = "it is named by --exclude"

_PAIR = "[a-z]+-[A-Za-z0-9+]+"
_PATTERN = re.compile(rf"({_PAIR}(?:_{_PAIR})*)(?:_bold(?:\.nii(?:\.gz)?)?)?")
_MOST_NAMED = 20


def excluded_among(scans: Sequence[Mapping[str, str]], patterns: Iterable[str]) -> set[int]:
    """The positions of the ``scans``, given by their entities, that have all of some pattern's."""
    found: set[int] = set()
    keys = [scan_key(dict(scan), DERIVED) for scan in scans] if patterns else []
    for text in patterns:
        wanted = _entities(text)
        loose = scan_key(wanted)
        alike = {n for n, key in enumerate(keys) if loose <= key}
        if not alike:
            own = [scan for scan in scans if scan["sub"] == wanted.get("sub")]
            there = {run_name(scan) for scan in own} or {f"sub-{scan['sub']}" for scan in scans}
            raise NoMatchError(f"--exclude {text} matches nothing. There are: {listing(sorted(there))}.")
        # Where run-01 and run-1 are two runs, the spelling tells them apart.
        exact = {n for n in alike if wanted.items() <= scans[n].items()}
        spelt = {keys[n] for n in exact}
        found |= exact | {n for n in alike if keys[n] not in spelt}
    return found


def without_excluded(
    files: Sequence[Named], patterns: Iterable[str], earlier: Sequence[Unused] = ()
) -> tuple[list[Named], list[Unused]]:
    """The other ``files``, and the scans that are excluded, with those that were so ``earlier``."""
    gone = excluded_among(
        [*(file.acquisition for file in files), *(one.entities for one in earlier)], patterns
    )
    kept = [file for n, file in enumerate(files) if n not in gone]
    if not kept:
        raise NoMatchError("--exclude leaves no run. Name fewer, or give it no value to name none.")
    scans = [*earlier, *(Unused(files[n].scan, EXCLUDED) for n in sorted(gone) if n < len(files))]
    return kept, list({one.name: one for one in scans}.values())


def exclude_option(earlier: Iterable[str], names: Iterable[str]) -> str:
    """The option that leaves out ``names``. It replaces the ``earlier`` values, so it repeats them."""
    return shlex.join(["--exclude", *dict.fromkeys([*earlier, *names])])


def refusal(problems: list[FnormError], faulty: Collection[str], earlier: Iterable[str]) -> FnormError:
    """One error for all ``problems``, which ends with the way to do without the ``faulty`` runs."""
    error = combined(problems)
    if not faulty:
        return error
    way = exclude_option(earlier, sorted(faulty)) if len(faulty) <= _MOST_NAMED else "--exclude or --task"
    return type(error)(f"{error}\nTo go on without the faulty runs, give {way}")


def _entities(text: str) -> dict[str, str]:
    match = _PATTERN.fullmatch(text.strip())
    pairs = [pair.split("-") for pair in match[1].split("_")] if match else []
    wanted = {key: label for key, label in pairs if key not in DERIVED}
    if not wanted or len(pairs) != len({key for key, _ in pairs}):
        raise UsageError(
            f"--exclude {text!r:.100} must be entities joined by _, as in sub-07 or sub-04_task-memory_run-2. "
            "Put a space between several."
        )
    return wanted
