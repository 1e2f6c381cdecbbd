"""What the group level is asked to compare: groups, covariates, predictors, sessions and a model's nodes."""

import hashlib
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from bids_fnorm.errors import DataError, MissingInputError, NoMatchError, UsageError, listing
from bids_fnorm.formats.files import read_json
from bids_fnorm.formats.user_tables import find_column, require_column
from bids_fnorm.inputs.covariates import entered_as, refuse_lookalikes
from bids_fnorm.inputs.people import People
from bids_fnorm.inputs.request import Grouping
from bids_fnorm.inputs.stats_model.reading import read_stats_model
from bids_fnorm.inputs.study import LeftOut

DEFAULT_GROUP_COLUMN = "group"
MIN_GROUP_SIZE = 2
MOST_GROUPS = 6  # unless named: each pair of them gets its own maps
_OF_TESTS = "the tests that use groups or covariates"


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """The ``groups`` compared, in order, and each member's group; or else ``why_no_groups``.

    ``covariates`` has a row for each subject who has them all, which every member does. Its columns are
    numbers as given, or 0 and 1 for each level of a factor but its first. ``entered`` says in words
    which each covariate is, and ``notes`` what was assumed in reading them. ``predictors`` has numbers by
    subject, without gaps. A ``model`` with Dataset nodes may use any column of ``people``, but not the
    ``unusable`` ones.
    """

    covariates: pd.DataFrame
    groups: tuple[str, ...] = ()
    members: dict[str, str] = field(default_factory=dict)
    why_no_groups: str | None = None
    left_out: tuple[LeftOut, ...] = ()
    entered: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    predictors: Mapping[str, pd.Series] = field(default_factory=dict)
    sessions: tuple[str, ...] = ()
    model: Path | None = None
    people: pd.DataFrame = field(default_factory=pd.DataFrame)
    unusable: Mapping[str, str] = field(default_factory=dict)
    of_sessions: tuple[object, ...] = ()  # what the sessions' tables hold for the model
    unpermuted: Mapping[str, Sequence[str]] = field(default_factory=dict)  # labels of contrasts, by task
    in_format_1: "GroupDesign | None" = None  # which took codes as numbers, and no two of several groups

    @property
    def names(self) -> tuple[str, str] | None:
        """The groups, if they are two."""
        return (self.groups[0], self.groups[1]) if len(self.groups) == 2 else None

    @cached_property
    def model_mark(self) -> str:
        """A digest of the ``model`` and of all that it may read."""
        described = [read_json(self.model) if self.model else None, self.people.to_csv(), self.of_sessions]
        return hashlib.sha256(ascii(described).encode()).hexdigest()

    @property
    def why_not_two(self) -> str:
        """Why ``names`` is None."""
        return self.why_no_groups or (
            f"It compares two groups, and there are {len(self.groups)}: {listing(self.groups)}. "
            "Choose two with --groups."
        )


def load_design(path: Path | None, subjects: Sequence[str], grouping: Grouping) -> GroupDesign:
    """The design for ``subjects``. What was asked for and cannot be had is refused; a default is not."""
    sessions = tuple(label.removeprefix("ses-") for label in grouping.paired_sessions)
    if len(set(sessions)) < len(sessions):
        raise UsageError("--paired-sessions takes two different sessions.")
    model = grouping.model if grouping.model and read_stats_model(grouping.model).at("Dataset") else None
    nothing = pd.DataFrame(index=list(subjects))
    design = GroupDesign(nothing, sessions=sessions, model=model, people=nothing)
    asked = bool(grouping.groups) or grouping.group_column not in (None, DEFAULT_GROUP_COLUMN)
    if path is None:
        if asked or grouping.covariates or grouping.predictors:
            raise MissingInputError(
                "Groups, covariates and predictors need participants.tsv, and the dataset has none. Add it."
            )
        return replace(design, why_no_groups="The dataset has no participants.tsv.")

    people, name = People(path, subjects), grouping.group_column or DEFAULT_GROUP_COLUMN
    column = require_column(people.table, name, path) if asked else find_column(people.table, name)
    for option, names in (("--covariates", grouping.covariates), ("--predictors", grouping.predictors)):
        if column and column in (find_column(people.table, one) for one in names):
            raise UsageError(f"{column!r} is the group column, so it cannot also be among {option}.")
    if grouping.covariates:
        design = _adjusted(design, people, grouping.covariates)
    if column:
        design = _grouped(design, people, column, grouping.groups, asked)
    else:
        why = f"{path.name} has no column {name!r}; name one with --group-column."
        design = replace(design, why_no_groups=f"{why} It has: {listing(people.table.columns)}.")
    for predictor in grouping.predictors:
        design = _with_predictor(design, people, predictor)
    if model:
        everything, unusable = people.mentioned_in(str(read_json(model)))
        design = replace(design, people=everything, unusable=unusable)
    return replace(design, notes=tuple(people.notes), left_out=tuple(dict.fromkeys(design.left_out)))


def _unlisted(people: People, column: str) -> list[LeftOut]:
    listed = people.cells(column).index
    why = f"{people.path.name} has no row for them"
    return [LeftOut(subject, _OF_TESTS, why) for subject in people.subjects if subject not in listed]


def _adjusted(design: GroupDesign, people: People, names: Sequence[str]) -> GroupDesign:
    columns: dict[str, pd.Series] = {}
    for name in names:
        values = people.values(name)
        # Two tables of phenotype/ may each have a column of one name.
        columns[name if ":" in name else str(values.name)] = values
    frame, path = pd.DataFrame(columns), people.path
    left_out = _unlisted(people, require_column(people.table, "participant_id", path))
    unlisted = {entry.subject for entry in left_out}
    left_out += [
        LeftOut(subject, _OF_TESTS, f"their {listing(gaps.index[gaps])} is n/a")
        for subject, gaps in frame.isna().iterrows()
        if gaps.any() and subject not in unlisted
    ]
    frame = frame.drop(index=list(unlisted)).dropna()
    for column in frame:
        levels = frame[column].unique()
        if frame[column].dtype.kind != "f":
            refuse_lookalikes(levels, column, path)
        if not len(levels) or (frame[column].dtype.kind != "f" and len(levels) == len(frame) > 2):
            raise DataError(
                f"{path}: the covariate {column!r} is neither numbers nor shared levels among the subjects "
                f"who have every covariate (values: {listing(levels, 5)}). Correct it, or leave it out."
            )
    coded = {c: float for c in frame if pd.to_numeric(frame[c], errors="coerce").notna().all()}
    return replace(
        design,
        covariates=pd.get_dummies(frame, drop_first=True, dtype=float),
        left_out=tuple(left_out),
        entered=tuple(entered_as(frame[column]) for column in frame),
        in_format_1=GroupDesign(pd.get_dummies(frame.astype(coded), drop_first=True, dtype=float)),
    )


def _grouped(
    design: GroupDesign, people: People, column: str, named: Sequence[str], asked: bool
) -> GroupDesign:
    labels = {s: label for s, label in people.cells(column).items() if s in design.covariates.index}
    sizes = Counter(filter(None, labels.values()))
    groups, why = _groups(people.table[column], sizes, named, asked, people.path)
    members = {subject: label for subject, label in labels.items() if label in groups}
    left_out = [*_unlisted(people, column), *design.left_out]
    for subject, label in labels.items():
        if groups and subject not in members:
            alone = ", and nobody else's is" * bool(label and not named)
            left_out.append(
                LeftOut(subject, "the group comparison", f"their {column} is {label or 'n/a'}{alone}")
            )
    earlier = design.in_format_1 or design
    if named or len(sizes) == 2:
        earlier = replace(earlier, groups=groups, members=members)
    return replace(
        design,
        groups=groups,
        members=members,
        why_no_groups=why,
        left_out=tuple(left_out),
        in_format_1=earlier,
    )


def _groups(
    column: pd.Series, sizes: Counter[str], named: Sequence[str], asked: bool, path: Path
) -> tuple[tuple[str, ...], str | None]:
    """The groups to compare, or why there are none. ``sizes`` counts the subjects being analysed."""
    levels = sorted(set(column.dropna()))
    refuse_lookalikes(levels, str(column.name), path)
    found = [unicodedata.normalize("NFC", group) for group in named or sorted(sizes)]
    if named and not 2 <= len(set(found)) == len(found):
        raise UsageError(f"--groups takes two different groups or more, from: {listing(levels)}.")
    if unknown := [group for group in found if group not in levels]:
        raise NoMatchError(
            f"--groups {listing(unknown)} is not in the column {column.name!r} of {path}. "
            f"It has: {listing(levels)}."
        )
    counted = listing(f"{group} ({sizes[group]})" for group in found)
    chosen = tuple(group for group in found if sizes[group] >= MIN_GROUP_SIZE)
    if not named and len(found) > MOST_GROUPS:
        why = (
            f"The column {column.name!r} of {path.name} has the groups {counted}. Choose some with --groups."
        )
        if asked:
            raise UsageError(why)
        return (), why
    if len(chosen) < max(2, len(named)):
        return (), (
            f"A comparison needs two groups or more, each of at least {MIN_GROUP_SIZE}; the column "
            f"{column.name!r} of {path.name} gives: {counted}."
        )
    return chosen, None


def _with_predictor(design: GroupDesign, people: People, name: str) -> GroupDesign:
    values = people.values(name)
    known = values.dropna()
    name = name if ":" in name else str(values.name)
    if values.dtype.kind != "f" and len(known):
        raise DataError(
            f"--predictors {name} is a set of levels ({listing(known.unique(), 5)}), not a quantity. Compare its "
            "levels with --group-column, or adjust for them with --covariates."
        )
    lacking = [
        LeftOut(subject, f"the test of {name}", f"their {name} is n/a")
        for subject in values.index[values.isna()]
    ]
    lacking += [
        LeftOut(subject, f"the test of {name}", "it is adjusted for the groups, and they are in none")
        for subject in known.index.intersection(design.covariates.index)
        if design.groups and subject not in design.members
    ]
    return replace(
        design, predictors={**design.predictors, name: known}, left_out=(*design.left_out, *lacking)
    )
