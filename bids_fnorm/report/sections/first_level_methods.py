"""The methods text's sentences on the first-level models."""

from typing import Any

from bids_fnorm.report.wording import joined


def first_level_methods(summary: dict[str, Any]) -> str:
    """How each task of the group's ``summary`` was modelled; empty if none was."""
    models = summary["models"]
    if not models:
        return ""
    text = "".join(_model(task, model) + _stated(model.get("stats_model")) for task, model in models.items())
    text += (
        f"Both arms were smoothed by {summary['settings']['smoothing_fwhm']:g} mm within one mask and fitted "
        "with an ARMA(1,1) model of each voxel's noise (by least squares, for any run that had been low-pass "
        "filtered). Runs were averaged by fixed effects, each weighted by the contrast's precision in its median "
        "voxel before the warp."
    )
    if tested := [name for model in models.values() for name in model.get("f_contrasts", ())]:
        text += f" The F contrasts ({', '.join(tested)}) tested these averages jointly, within each subject."
    return text + "".join(_sessions(task, model) for task, model in models.items())


def _model(task: str, model: dict[str, Any]) -> str:
    unsaid = model["derivatives"] and "derivative" not in model["hrf"]  # in summaries of earlier releases
    parts = list(map(_response, (model["hrf"] + " + derivative" * unsaid).split(", ")))
    if model["confounds"] is not None:
        parts.append(
            f"the confounds {', '.join(model['confounds'])}" if model["confounds"] else "no confounds"
        )
    if model["high_pass_s"]:
        parts.append(f"a {model['high_pass_s']:g} s high-pass filter")
    elif not any(name.startswith("cosine") for name in model["confounds"] or ()):
        parts.append("no high-pass filter")
    return f"The {task} task was modelled with {joined(parts)}. "


def _response(kind: str) -> str:
    shape, *more = kind.split(" + ")
    if shape == "none":
        return "no haemodynamic response"
    which = " and ".join("temporal" if name == "derivative" else name for name in more)
    return f"the {shape.upper()} response" + f" with its {which} derivative{'s' * (len(more) > 1)}" * bool(
        more
    )


def _stated(model: dict[str, Any] | None) -> str:
    if not model:
        return ""
    chosen = "; ".join(f"{key} {', '.join(values)}" for key, values in model["input"].items())
    text = f'Its design was that of the BIDS Stats Model "{model["name"]}"' + f" (for {chosen})" * bool(
        chosen
    )
    text += (
        f", with the regressors {joined(model['regressors'])}{_steps(model, ', made within each run by')}. "
    )
    for node in model["nodes"]:
        only = f" (only {'; '.join(node['filters'])})" * bool(node["filters"])
        text += (
            f'In its node "{node["name"]}", the estimates{only} of each {joined(node["group_by"])} were regressed on '
            f"{node['design']} by fixed effects{_steps(node, ', after')}. "
        )
    return text


def _steps(node: dict[str, Any], opening: str) -> str:
    return f"{opening} {', then '.join(node['transformations'])}" if node["transformations"] else ""


def _sessions(task: str, model: dict[str, Any]) -> str:
    pooled, apart = model.get("pooled_sessions"), model.get("session_maps")
    text = (
        f" In the {task} task, each subject's maps pooled their sessions ({', '.join(pooled)})."
        if pooled
        else ""
    )
    if apart:
        text += f" Maps of the {task} task were also made from each session alone ({', '.join(apart)})."
    return text
