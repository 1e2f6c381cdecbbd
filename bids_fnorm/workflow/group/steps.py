"""The step of each group analysis: all that its result depends on."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_fnorm.analyses.catalogue import CHOICES, in_running_order
from bids_fnorm.analyses.declaration import Analysis
from bids_fnorm.anatomy.atlases import names_table
from bids_fnorm.engine.records import Records
from bids_fnorm.engine.revisions import outdated
from bids_fnorm.engine.steps import Step, needing
from bids_fnorm.formats.fingerprints import file_fingerprints, fingerprint
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.outputs import names
from bids_fnorm.settings import Settings, plain
from bids_fnorm.workflow.earlier_template import OF_TEMPLATE
from bids_fnorm.workflow.remembered import in_use

# Earlier stages depend on these, so an analysis that reads one does too, through its needs.
_SETTLED_EARLIER = (*OF_TEMPLATE, "contrast", "model", "compare_with")
_OF_GROUPS = ("group_column", "groups", "covariates")
# It counts only once it is given, so that giving it adds to finished work and does not contradict it.
_ADDING = ("permutations",)


def group_steps(
    records: Records,
    settings: Settings,
    design: GroupDesign,
    needs: Mapping[str, str],
    maps: Mapping[str, str],
) -> dict[str, Step]:
    """The step of each analysis asked for, on the subjects' steps (``needs``) or on outside ``maps``."""
    asked = in_running_order(settings.analyses or CHOICES, in_use(settings))
    stored = {a.name: record for a in asked if (record := records.read(f"group-{a.name}"))}
    if not settings.overwrite and {f"group-{name}" for name in stored} & outdated(records).keys():
        # What a later release reads or runs besides changes no input, so an earlier result stays finished.
        then = [a for a in asked if a.name in stored or not a.tests_designs or a.chosen_by_name]
        earlier = _steps(then, settings, design.in_format_1 or design, needs, maps, stored)
        if all(map(records.is_done, earlier.values())):
            return earlier
    return _steps(asked, settings, design, needs, maps, {})


def _steps(
    analyses: list[Analysis],
    settings: Settings,
    design: GroupDesign,
    needs: Mapping[str, str],
    maps: Mapping[str, str],
    stored: Mapping[str, Mapping[str, Any]],
) -> dict[str, Step]:
    """An analysis with a ``stored`` record is taken to depend on only what that record knew of."""
    steps: dict[str, Step] = {}
    for analysis in analyses:
        read, extras = [one.name for one in fields(analysis.options)], dict[str, Any](maps)
        own = {**needs, **needing(*(steps[other] for other in analysis.after if other in steps))}
        if "compare_with" in read:  # a cheap look at other folders, which follows them as they change
            own |= {str(f): fingerprint(names.summary(f)) for f in settings.compare_with or ()}
        if analysis.compares_groups:
            read += _OF_GROUPS
            own["the order of the groups"] = str(design.groups or None)
            extras |= _people(design)
        if analysis.tests_designs:
            own |= {
                name: str(on) for name, on in plain(settings, "predictors", "paired_sessions").items() if on
            }
            extras |= _values(design.predictors)
            own |= {"no permutations": str(design.unpermuted)} if design.unpermuted and not stored else {}
            own |= {"the model and its variables": design.model_mark} if design.model and not stored else {}
        known = stored[analysis.name]["settings"] if analysis.name in stored else read
        used = {
            name: value
            for name, value in plain(settings, *read).items()
            if (value is not None if name in _ADDING else name in known and name not in _SETTLED_EARLIER)
        }
        files = file_fingerprints([used.get("atlas") or "", *(used.get("region") or ())])
        if used.get("atlas") in files and not stored:  # its names are followed as they change
            own |= file_fingerprints([str(names_table(Path(used["atlas"])))])
        steps[analysis.name] = Step(f"group-{analysis.name}", used, files, extras, own)
    return steps


def _people(design: GroupDesign) -> dict[str, Any]:
    groups = {f"the group of sub-{s} in participants.tsv": group for s, group in design.members.items()}
    return groups | _values(dict(design.covariates.items()))


def _values(columns: Mapping[Any, Any]) -> dict[str, float]:
    return {
        f"{name} of sub-{subject} in participants.tsv": float(value)
        for name, column in columns.items()
        for subject, value in column.items()
    }
