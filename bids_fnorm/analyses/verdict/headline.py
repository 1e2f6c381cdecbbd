"""The top of the first screen: whether it helped, by how much, and which arm to report."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bids_fnorm.outputs.summaries import arm_for, read_group_summary
from bids_fnorm.report.group import Headline, Number

_ARMS = "Each analysis has two arms, before and after."
_WHY = {
    "improved": "This choice rests on data that the warps never saw, not on which result is stronger.",
    "unchanged": "The warp has not shown a clear benefit, so a stronger result after it is no reason to switch.",
    "worse": "The warp did harm, so a stronger result after it is no reason to switch.",
    "untested": "Nothing shows that the warp helped.",
}


def headline(out: Path) -> Headline:
    """Of the output folder ``out``. Its words are those that open the summary's sentence."""
    summary = read_group_summary(out)
    opening, _, rest = summary["sentence"].partition(": ")
    if summary["method"] == "none":
        why = (
            "The dataset holds contrast maps and no runs. Their results are in the files marked desc-before."
        )
        return Headline(opening, [], "The maps were analysed as they are.", why)
    arm, why = arm_for(summary["verdict"]), f"{_ARMS} {_WHY[summary['verdict']]}"
    advice = f"Report the results {arm} the warp (desc-{arm})."
    if "effect" not in summary:
        return Headline(opening, [], advice, f"{why} {rest[:1].upper()}{rest[1:]}")
    return Headline(re.sub(r"gives [-0-9.]+$", "gives more", opening), _numbers(summary), advice, why)


def _numbers(summary: Mapping[str, Any]) -> list[Number]:
    effect, networks = summary["effect"], summary["networks"]
    beyond = effect["beyond_controls"]
    numbers = [_change("Networks agree (r)", summary)]
    if summary.get("evoked"):
        numbers.append(_change("Responses agree (r)", summary["evoked"]))
    return [
        *numbers,
        Number("Gain over best control", f"{beyond['mean']:+z.3f}", _interval(beyond)),
        Number(
            "Subjects who gained",
            f"{effect['subjects_improved']} of {effect['subjects']}",
            f"as did {sum(one['gains'] for one in networks)} of {len(networks)} networks",
        ),
    ]


def _change(label: str, figures: Mapping[str, Any]) -> Number:
    before, after = (figures["arms"][arm]["agreement"] for arm in ("before", "after"))
    gain = figures["effect"]
    return Number(
        label, f"{before:z.3f} \N{RIGHTWARDS ARROW} {after:z.3f}", f"{gain['mean']:+z.3f}; {_interval(gain)}"
    )


def _interval(gain: Mapping[str, float]) -> str:
    return f"95% CI {gain['low']:+z.3f} to {gain['high']:+z.3f}"
