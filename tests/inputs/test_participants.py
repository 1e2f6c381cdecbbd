import json

import pytest
from inputs.tiny_dataset import put

from bids_fnorm.errors import DataError, MissingInputError, NoMatchError, UsageError
from bids_fnorm.inputs.participants import load_design
from bids_fnorm.inputs.request import Grouping

SUBJECTS = ["01", "02", "03", "04", "05", "06"]
ROWS = ["sub-04 b 40 x", "sub-99 c 1 z", "03 a 30,5 y", "sub-01 a 10 x", "sub-02 b 20 y", "sub-05 n/a n/a x"]


@pytest.fixture
def table(tmp_path):
    def write(*more, rows=ROWS):
        lines = ["participant_id Group age site", *rows, *more]
        return put(tmp_path / "participants.tsv", "\n".join(lines).replace(" ", "\t"))

    return write


def test_people_are_joined_by_label(table):
    design = design_of(table("sub-01 a 11 x"), SUBJECTS)
    assert design.names == ("a", "b") and design.members == {"01": "a", "02": "b", "03": "a", "04": "b"}
    assert {entry.subject: entry.why for entry in design.left_out} == {
        "06": "participants.tsv has no row for them",
        "05": "their Group is n/a",
    }
    assert design_of(table(), SUBJECTS, groups=["b", "a"]).names == ("b", "a")


def test_covariates_are_numbers_or_dummies(table):
    design = design_of(table("sub-06 a NA x"), SUBJECTS, covariates=["Age", "site"])
    assert design.covariates.to_dict("list") == {"age": [10, 20, 30.5, 40], "site_y": [0, 1, 1, 0]}
    assert list(design.covariates.index) == list(design.members) == SUBJECTS[:4]
    assert [entry.subject for entry in design.left_out] == ["05", "06"]


CODED = [f"sub-0{n} {'ab'[n % 2]} {20 + n} {(n + 1) // 2}" for n in range(1, 7)]


def described(path, **columns):
    path.with_suffix(".json").write_text(json.dumps(columns))
    return path


def test_numbers_that_look_like_codes_are_a_trend_with_a_warning(table):
    design = design_of(table(rows=CODED), SUBJECTS, covariates=["age", "site"])
    assert design.entered == ("age (as a linear trend)", "site (as a linear trend)")
    (note,) = design.notes
    assert all(words in note for words in ("'site' (1, 2, 3)", "participants.json", '"Levels"'))
    assert not design_of(
        described(table(rows=CODED), site={"Units": "km"}), SUBJECTS, covariates=["site"]
    ).notes


@pytest.mark.parametrize(
    "levels", [{"1": "a", "2": "b", "3": "c", "4": "d"}, {"01": {}, "2.0": {}, "3E+00": {}}, [1, 2, 3]]
)
def test_levels_make_a_factor(table, levels):
    design = design_of(described(table(rows=CODED), Site={"Levels": levels}), SUBJECTS, covariates=["site"])
    assert design.covariates.to_dict("list") == {"site_2": [0, 0, 1, 1, 0, 0], "site_3": [0, 0, 0, 0, 1, 1]}
    assert design.entered == ("site (as a factor with 3 levels)",) and not design.notes


def test_levels_that_cover_only_some_values_are_not_guessed(table):
    path = described(
        table(rows=CODED), site={"Levels": {"1": "a", "2": "b"}}, age={"Levels": {"n/a": "unknown"}}
    )
    with pytest.raises(
        DataError, match=r"participants\.json has Levels for 'site', but not for its values 3"
    ):
        design_of(path, SUBJECTS, covariates=["site"])
    assert design_of(path, SUBJECTS, covariates=["age"]).entered == ("age (as a linear trend)",)
    design = design_of(
        described(path, age={"Units": "year", "Levels": {"26": "?"}}), SUBJECTS, covariates=["age"]
    )
    assert "lists 26 among the Levels" in design.notes[0]


def test_a_broken_description_matters_only_to_covariates(table):
    path = table(rows=CODED)
    path.with_suffix(".json").write_text("{site")
    assert design_of(path, SUBJECTS).names == ("a", "b")
    with pytest.raises(DataError, match=r"participants\.json is not valid"):
        design_of(path, SUBJECTS, covariates=["site"])


def test_a_capped_age_is_its_cap(table):
    path = described(table("sub-06 a 89+ x"), age={"Levels": {"89+": "older"}})
    design = design_of(path, SUBJECTS, covariates=["age"])
    assert design.covariates["age"].tolist() == [10, 20, 30.5, 40, 89]
    assert "89+ is taken as 89" in design.notes[0]


def test_what_was_not_asked_for_is_explained_and_not_refused(table):
    assert "no participants.tsv" in design_of(None, SUBJECTS).why_no_groups
    lone = design_of(table("sub-06 c 1 x"), SUBJECTS)
    assert lone.names == ("a", "b") and "nobody else's" in lone.left_out[-1].why
    many = table(rows=[f"sub-{n:02} g{n // 2} 1 x" for n in range(14)])
    assert "Choose some with --groups" in design_of(many, [f"{n:02}" for n in range(14)]).why_no_groups
    small = design_of(table(), SUBJECTS[:3])
    assert small.names is None and not small.members and "b (1)" in small.why_no_groups
    with pytest.raises(MissingInputError):
        design_of(None, SUBJECTS, covariates=["age"])


@pytest.mark.parametrize(
    ("more", "options", "error", "cause"),
    [
        (["sub-01 b 10 x"], {}, DataError, "sub-01 on lines 5 and 8"),
        (["sub-01 a 11 x"], {"covariates": ["age"]}, DataError, "sub-01 on lines 5 and 8"),
        (["sub-06 A 1 x"], {}, DataError, "A, a.*only by case"),
        (["sub-06 a 2O x"], {"covariates": ["age"]}, DataError, "line 8.*not a number"),
        ([], {"predictors": ["group"]}, UsageError, "group column"),
        ([], {"group_column": "diagnosis"}, DataError, "participant_id, Group, age, site"),
        ([], {"covariates": ["sex"]}, DataError, "participant_id, Group, age, site"),
        ([], {"covariates": ["participant_id"]}, DataError, "neither numbers nor shared levels"),
        ([], {"covariates": ["group"]}, UsageError, "group column"),
        ([], {"groups": ["a", "d"]}, NoMatchError, "a, b, c"),
        ([], {"groups": ["a", "a"]}, UsageError, "two different"),
    ],
)
def test_refusals(table, more, options, error, cause):
    with pytest.raises(error, match=cause):
        design_of(table(*more), SUBJECTS, **options)


def test_labels_that_lost_their_zeros_are_not_guessed(table):
    with pytest.raises(DataError, match="leading zeros"):
        design_of(table(rows=["1 a 1 x", "2 b 1 x"]), SUBJECTS)


def test_a_real_table_with_four_groups(shared):
    path = shared / "data/openneuro/ds000115/participants.tsv"
    rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
    subjects = [row[0].removeprefix("sub-") for row in rows]
    assert "--group-column" in design_of(path, subjects).why_no_groups
    assert design_of(path, subjects, "condit").groups == ("CON", "CON-SIB", "SCZ", "SCZ-SIB")
    design = design_of(path, subjects[::-1], "condit", ["SCZ", "CON"], ["age", "gender"])
    assert design.members == {row[0][4:]: row[1] for row in rows if row[1] in ("SCZ", "CON")}
    assert design.covariates.loc["01"].to_dict() == {"age": 28.961, "gender_MALE": 1}


def design_of(path, subjects, *options, **named):
    return load_design(path, subjects, Grouping(*options, **named))
