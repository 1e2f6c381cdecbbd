"""Group designs from the options and from Dataset nodes, on contrast maps, against scipy and statsmodels."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats import multivariate, oneway
from studies import call, summary

SHAPE, VOXEL, COUNT = (6, 6, 6), (2, 3, 1), 18
QUICK = ("group", "--analyses", "glm", "--permutations", "0")


class Study:
    def __init__(self, folder):
        rng = np.random.default_rng(3)
        self.root, self.out = folder / "maps", folder / "out"
        self.people = pd.DataFrame(
            {
                "participant_id": [f"sub-{n:02}" for n in range(1, COUNT + 1)],
                "arm": np.repeat(["a", "b", "c"], [7, 6, 5]),
                "age": rng.uniform(20, 60, COUNT).round(1),
                "sex": np.tile(["F", "M"], COUNT // 2),
            }
        )
        self.score = rng.normal(10, 3, COUNT).round(2)
        spread = self.people["arm"].map({"a": 1, "b": 2, "c": 3}).to_numpy()[:, None, None, None]
        own = spread * rng.normal(size=(COUNT, *SHAPE))
        for name, session in [("go", None), ("stop", None), ("go", "pre"), ("go", "post")]:
            maps = (1 + own + rng.normal(size=own.shape)).astype("f4")
            self.people[session or name] = maps[:, *VOXEL].astype(float)
            for subject, values in zip(self.people["participant_id"], maps, strict=True):
                nib.save(nib.Nifti1Image(values, np.diag([4, 4, 4, 1])), self.file(subject, name, session))
        self.people.iloc[:, :4].to_csv(self.root / "participants.tsv", sep="\t", index=False)
        (self.root / "phenotype").mkdir()
        scores = self.people[["participant_id"]].assign(score=self.score)
        scores[::-1].to_csv(self.root / "phenotype/panss.tsv", sep="\t", index=False)

    def file(self, subject, contrast, session=None):
        place = [subject, *([f"ses-{session}"] if session else [])]
        path = self.root.joinpath(
            *place, f"{'_'.join(place)}_task-x_contrast-{contrast}_stat-effect_statmap.nii"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def run(self, *options):
        return call(self.root, self.out, *QUICK, *options)

    def value(self, entities, stat="t"):
        path = self.out / f"group/glm/task-x_{entities}_desc-before_stat-{stat}_statmap.nii.gz"
        return pytest.approx(nib.load(path).get_fdata()[VOXEL], rel=1e-4)

    def arms(self, values):
        return [own for _, own in values.groupby(self.people["arm"])]

    def model(self, **node):
        first = {
            "Level": "Run",
            "Name": "run",
            "GroupBy": ["run", "subject"],
            "Model": {"Type": "glm", "X": ["go", "stop"]},
        }
        first["DummyContrasts"] = {"Test": "t"}
        nodes = [first, {"Level": "Dataset", "Name": "n", "GroupBy": ["contrast"], **node}]
        path = self.root.parent / "model.json"
        path.write_text(json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": nodes}))
        return "--model", path


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def contrast(columns, weights, test="t"):
    return [{"Name": "c", "ConditionList": columns, "Weights": weights, "Test": test}]


def test_three_groups_get_welchs_anova_and_every_pair(study):
    assert study.run("--group-column", "arm") == 0
    a, b, c = study.arms(study.people["go"])
    assert oneway.anova_oneway([a, b, c]).statistic == study.value("contrast-go_test-groups", "F")
    for label, pair in {"aMinusB": (a, b), "aMinusC": (a, c), "bMinusC": (b, c)}.items():
        assert stats.ttest_ind(*pair, equal_var=False).statistic == study.value(f"contrast-go_group-{label}")
    assert stats.ttest_1samp(c, 0).statistic == study.value("contrast-go_group-c")
    assert summary(study.out)["groups"] == ["a", "b", "c"]


def test_groups_set_the_order_and_may_precede_the_folders(study):
    assert call("--groups", "c", "a", study.root, study.out, *QUICK, "--group-column", "arm") == 0
    a, _, c = study.arms(study.people["go"])
    assert c.mean() - a.mean() == study.value("contrast-go_group-cMinusA", "effect")


def test_each_predictor_is_its_own_regression(study):
    assert study.run("--predictors", "score", "age", "--covariates", "age", "sex") == 0
    table = study.people.assign(score=study.score)
    fit = smf.ols("go ~ score + age + sex", table).fit()
    assert fit.tvalues["score"] == study.value("contrast-go_predictor-score")
    assert fit.params["score"] == study.value("contrast-go_predictor-score", "effect")
    assert smf.ols("go ~ age + sex", table).fit().tvalues["age"] == study.value("contrast-go_predictor-age")


def test_a_predictor_is_added_to_finished_work_and_adjusted_for_the_groups(study):
    assert study.run("--group-column", "arm") == 0
    assert study.run("--predictors", "age") == 0
    slope = smf.ols("go ~ age + arm", study.people).fit().params["age"]
    assert slope == study.value("contrast-go_predictor-age", "effect")
    wording = f"(the slope with age; n = {len(study.people)}), adjusted for group"
    assert wording in (study.out / "group.html").read_text()


def test_pairs_and_their_interaction_with_groups(study, capsys):
    study.file("sub-02", "go", "post").unlink()
    options = ("--paired-sessions", "ses-post", "pre", "--group-column", "arm")
    assert study.run(*options, "--dry-run") == 0
    assert "they lack ses-post" in capsys.readouterr().err
    assert study.run(*options) == 0
    both = study.people.drop(index=1)
    assert stats.ttest_rel(both["post"], both["pre"]).statistic == study.value(
        "contrast-go_sessions-postMinusPre"
    )
    changes = study.arms(both["post"] - both["pre"])
    interaction = stats.ttest_ind(*changes[:2], equal_var=False).statistic
    assert interaction == study.value("contrast-go_group-aMinusB_sessions-postMinusPre")
    assert oneway.anova_oneway(changes).statistic == study.value(
        "contrast-go_test-groups_sessions-postMinusPre", "F"
    )
    assert [one["subject"] for one in summary(study.out)["left_out"]] == ["02"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--predictors", "iq"], "panss.tsv has: participant_id, score"),
        (["--predictors", "sex"], "--group-column"),
        (["--predictors", "panss:score", "--covariates", "twice"], "cannot be estimated"),
        (["--predictors", "flat"], "the same flat"),
        (["--paired-sessions", "pre", "late"], "post, pre"),
        (["--paired-sessions", "pre", "pre"], "two different"),
    ],
)
def test_what_cannot_be_tested_is_refused_before_any_work(study, capsys, options, cause):
    more = study.people[["participant_id"]].assign(twice=2 * study.score, flat=0.1)
    more.to_csv(study.root / "phenotype/more.tsv", sep="\t", index=False)
    assert study.run(*options) != 0
    assert cause in capsys.readouterr().err
    assert not (study.out / "group").exists()


def test_a_column_in_two_tables_must_be_named_with_its_table(study, capsys):
    study.people[["participant_id"]].assign(score=-study.score).to_csv(
        study.root / "phenotype/other.tsv", sep="\t", index=False
    )
    assert study.run("--predictors", "score") == 65
    assert "other:score, panss:score" in capsys.readouterr().err
    assert study.run("--predictors", "other:score") == 0
    fit = stats.linregress(-study.score, study.people["go"])
    assert fit.slope == study.value("contrast-go_predictor-otherScore", "effect")


def test_a_node_and_the_options_give_one_result(study):
    factor = {"Transformer": "pybids-transforms-v1", "Instructions": [{"Name": "Factor", "Input": ["sex"]}]}
    columns = ["sex.F", "sex.M"]
    model = study.model(
        Transformations=factor,
        Model={"Type": "glm", "X": [*columns, "age"]},
        Contrasts=contrast(columns, [1, -1]),
    )
    assert study.run(*model, "--group-column", "sex", "--covariates", "age") == 0
    for stat in ("t", "q", "effect"):
        assert study.value("contrast-go_node-n_test-c", stat).expected == study.value(
            "contrast-go_group-FMinusM", stat
        )


def test_a_formula_within_each_group(study):
    node = {"Type": "glm", "X": [1, "age"], "Formula": "1 + age"}
    assert (
        study.run(*study.model(GroupBy=["contrast", "arm"], Model=node, Contrasts=contrast(["age"], [-1])))
        == 0
    )
    fit = smf.ols("stop ~ age", study.people.query("arm == 'b'")).fit()
    assert -fit.tvalues["age"] == study.value("contrast-stop_node-n_group-b_test-c")


def test_several_maps_of_a_subject_are_not_taken_as_independent(study):
    both = ["go", "stop"]
    tests = [*contrast(both, [[1, 0], [0, 1]], "F"), contrast(both, [1, -1])[0] | {"Name": "d"}]
    assert study.run(*study.model(GroupBy=[], Model={"Type": "glm", "X": both}, Contrasts=tests)) == 0
    assert multivariate.test_mvmean(study.people[both].to_numpy()).statistic == study.value(
        "node-n_test-c", "F"
    )
    assert stats.ttest_rel(study.people["go"], study.people["stop"]).statistic == study.value("node-n_test-d")
    assert (study.people["go"] - study.people["stop"]).mean() == study.value("node-n_test-d", "effect")


def test_a_node_that_cannot_be_estimated_is_refused(study, capsys):
    factor = {"Transformer": "pybids-transforms-v1", "Instructions": [{"Name": "Factor", "Input": ["sex"]}]}
    node = {"Type": "glm", "X": [1, "sex.F", "sex.M"]}
    assert (
        study.run(*study.model(Transformations=factor, Model=node, Contrasts=contrast(["sex.F"], [1]))) == 65
    )
    assert "of the node n" in capsys.readouterr().err
    assert not (study.out / "group").exists()


def test_a_score_that_one_group_has_is_tested_in_it(study):
    study.people[["participant_id"]].assign(own=study.score)[:8].to_csv(
        study.root / "phenotype/own.tsv", sep="\t", index=False
    )
    assert study.run("--group-column", "arm", "--predictors", "age") == 0
    assert study.run("--predictors", "own") == 0
    fit = stats.linregress(study.score[:7], study.people["go"][:7])
    assert fit.slope / fit.stderr == study.value("contrast-go_predictor-own")
    assert "nobody else in their group" in str(summary(study.out)["left_out"])
    assert not list(study.out.rglob("*predictor-age*"))


def test_a_level_against_the_reference_is_the_options_pair(study):
    node = {"Type": "glm", "X": [1, "arm"], "Formula": "1 + arm"}
    assert study.run(*study.model(Model=node, Contrasts=contrast(["arm[T.b]"], [1]))) == 0
    a, b, _ = study.arms(study.people["go"])
    assert stats.ttest_ind(b, a, equal_var=False).statistic == study.value("contrast-go_node-n_test-c")


def test_nobody_and_nothing_is_dropped_in_silence(study, capsys):
    for path in list((study.root / "sub-03").rglob("*.nii")):
        path.unlink() if "ses-pre" not in path.name else path.rename(study.file("sub-03", "go", "late"))
    option, path = study.model(Model={"Type": "glm", "X": [1]}, DummyContrasts={"Test": "t"})
    path.write_text(json.dumps(json.loads(path.read_text()) | {"Input": {"task": ["y"]}}))
    assert study.run("--paired-sessions", "post", "pre", option, path) == 0
    assert "match none of the task's maps" in capsys.readouterr().err
    whys = {one["why"] for one in summary(study.out)["left_out"] if one["subject"] == "03"}
    assert whys == {"they have no map of it", "they lack ses-post, ses-pre"}
