"""The papers' methods and ANTs SyN on the lifelike study of accuracy.py."""

import studies
from accuracy import least_jacobian, scores
from printing import print_table

PAPERS = {
    "fnorm": {"method": "fnorm", "networks": ("auditory",)},
    "mfnorm": {
        "method": "mfnorm",
        "networks": ("auditory", "middle-temporal", "left-sensorimotor", "right-sensorimotor"),
    },
    "sst": {"method": "sst"},
}


def paper(truth, method):
    """Only the warps are needed, so there is one task and no group level."""
    asked = {"task": ("oddball",), "contrast": studies.CONTRASTS[:1], **PAPERS[method]}
    found = studies.read_fields(
        studies.normalized(truth.root, truth.root.with_name(method), "participant", **asked)
    )
    folds = "yes" if least_jacobian(truth, found) <= 0 else "no"
    return {"Method": f"`{method}`", **scores(truth, found), "Folds": folds}


def ants_syn(truth, count):
    """SyN's setting is picked with the first subject's answer in hand. It is slow, so ``count`` are warped."""
    import syn

    ours, subjects = studies.by_default(truth), list(truth.warps)[:count]

    def left(found, some):
        return truth.error_mm(found, some) / truth.error_mm(truth.unwarped(), some)

    def by_syn(setting, some):
        out = studies.kept(ours.with_name(f"syn-{syn.CANDIDATES.index(setting)}"), setting)
        return left(studies.read_fields(syn.warp_subjects(ours, out, setting, some)), some)

    tried = {setting: by_syn(setting, subjects[:1]) for setting in syn.CANDIDATES}
    print_table({"SyN's setting": one, "Left in the first subject": f"{tried[one]:.0%}"} for one in tried)
    shares = {
        "The default": left(studies.read_fields(ours), subjects),
        "ANTs SyN, tuned": by_syn(min(tried, key=tried.get), subjects),
    }
    column = f"Misalignment left in {len(subjects)} subjects"
    print_table({"Method": method, column: f"{share:.0%}"} for method, share in shares.items())


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, [*PAPERS, "syn"], syn_subjects=4, **studies.FULL_SIZE)
    truth = studies.lifelike(chosen, "lifelike")
    if rows := [paper(truth, method) for method in chosen.only if method in PAPERS]:
        print_table(rows, ("Method", "Misalignment left", "Voxels with t > 6", "Folds"))
    if "syn" in chosen.only:
        ants_syn(truth, chosen.syn_subjects)
