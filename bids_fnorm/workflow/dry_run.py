"""What ``--dry-run`` prints."""

from collections import Counter
from collections.abc import Collection, Mapping

from bids_fnorm.engine.machine import worker_count
from bids_fnorm.engine.steps import Step
from bids_fnorm.errors import listing
from bids_fnorm.inputs.participants import GroupDesign
from bids_fnorm.workflow import durations, resources
from bids_fnorm.workflow.plan import Plan


def describe(
    plan: Plan, stages: Collection[str], group: Mapping[str, Step], discarded: Collection[str]
) -> str:
    """What was found, who is left out, the work to do, and its likely cost."""
    study, grid = plan.study, plan.context.grid

    def to_do(*steps: Step) -> bool:
        return any(step.name in discarded or not plan.records.is_done(step) for step in steps)

    lines = [
        f"Found {len(study.subjects)} subjects in the space {study.space}; the analysis grid has {grid}."
    ]
    for task, count in sorted(Counter(run.task for run in study.runs).items()):
        runs = [run for run in study.runs if run.task == task]
        fitted = "fitted, with part held out" if any(run.held_out for run in runs) else "fitted"
        uses = [fitted if any(run.fitted for run in runs) else "held out"]
        if model := plan.models.get(task):
            uses.append(f"contrasts {listing(c.name for c in model.contrasts)}")
        elif study.choice.is_rest(task):
            uses.append("rest")
        elif task in study.task_names:
            uses.append(f"no model, as {plan.unmodelled.get(task) or 'it has no events'}")
        lines.append(f"  task {task}: {count} runs; {'; '.join(uses)}")
    lines += [f"  {entry}" for entry in study.left_out] or ["Nobody is left out."]
    design = plan.design(plan.selected)
    lines += [_groups(design), *design.notes]

    building = "template" in stages and to_do(plan.template)
    unwarped = [s for s in plan.selected if to_do(plan.subject(s).fitting)]
    reducing = {*(plan.members if building else ()), *unwarped}
    source = "copied" if plan.settings.template else f"from {len(plan.members)} subjects"
    work = {
        "reduce": f"{sum(to_do(plan.reducing(s)) for s in reducing)} subjects",
        "template": source if building else "done",
        "normalize": f"{sum(to_do(*plan.subject(s).steps) for s in plan.selected)} subjects",
        "analyze": listing(name for name, step in group.items() if to_do(step)) or "done",
    }
    lines += ["Stages to run:", *(f"  {stage}: {work[stage]}" for stage in stages)]
    each_mb = resources.worker_mb(study, grid, plan.context.fitting.n_components)
    count = worker_count(each_mb, plan.settings.nprocs, plan.settings.mem_mb)
    maps = sum(len(model.contrasts) for model in plan.models.values())
    order, warped_runs = plan.context.fitting.n_components, not plan.settings.no_warped_runs
    output_mb = resources.outputs_mb(study, grid, plan.selected, maps, order, warped_runs)
    work_mb = resources.working_mb(
        grid, len({*plan.members, *plan.selected}), building * len(plan.members), order
    )
    seconds = durations.START + sum(durations.reducing(plan, s) for s in reducing if to_do(plan.reducing(s)))
    if building and not plan.settings.template:
        seconds += durations.template(plan)
    for subject in map(plan.subject, plan.selected if "normalize" in stages else ()):
        if steps := [step.name for step in subject.steps if to_do(step)]:
            seconds += durations.normalizing(plan, subject, steps)
    if analyses := [name for name, step in group.items() if to_do(step)]:
        seconds += durations.analyzing(plan, design, analyses)
    lines.append(
        f"Time: about {_spoken(seconds)} of CPU in all; the subjects' work is shared among the workers."
    )
    lines.append(f"Memory: about {each_mb} MB for each of {count} workers.")
    lines.append(f"Disk: about {output_mb} MB of outputs and {work_mb} MB of working files.")
    return "\n".join(lines)


def _spoken(seconds: float) -> str:
    if seconds < 180:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 3 * 3600 else f"{seconds / 3600:.0f} h"


def _groups(design: GroupDesign) -> str:
    sizes, joint = Counter(design.members.values()), " minus " if design.names else ", "
    groups = joint.join(f"{name} ({sizes[name]} subjects)" for name in design.groups)
    lines = [f"Groups: {groups}." if groups else f"No groups will be compared. {design.why_no_groups}"]
    lines += [f"Predictor: {name} ({len(known)} subjects)." for name, known in design.predictors.items()]
    if design.sessions:
        lines.append(f"Paired sessions: {' minus '.join(design.sessions)}.")
    return "\n".join(lines)
