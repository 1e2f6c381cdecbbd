"""A small simulated study, laid out as BIDS with fMRIPrep's derivatives, whose misalignment is known.

Each subject's networks are the group's, moved by a smooth warp that rest and tasks share. Networks and warps
are formulas of position, so the truth owes nothing to the package's own interpolation.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from bids_fnorm.formats.files import write_json
from bids_fnorm.formats.result_tables import write_table
from bids_fnorm.grid import unmask, voxel_centres
from bids_fnorm.simulation import activity
from bids_fnorm.simulation.activity import RESPONSES, TR_S, WEAKER_IN_PATIENTS
from bids_fnorm.simulation.lifelike import Lifelike, Quirks
from bids_fnorm.simulation.networks import NETWORKS, Networks
from bids_fnorm.simulation.scanner import Scanner, Source
from bids_fnorm.simulation.truth import Truth
from bids_fnorm.simulation.vessels import Vessels
from bids_fnorm.simulation.waves import Waves

_WAVES, _WAVELENGTHS_MM = 32, (80.0, 180.0)
_CLEAN_NOISE = 0.6  # percent


def write_study(
    folder: Path,
    subjects: int = 8,
    seed: int = 0,
    voxel_mm: float = 6.0,
    misalignment_mm: float = 5.0,
    rest_volumes: int = 150,
    task_volumes: int = 100,
    group_effect: float = 1.0,
    vessels: Vessels | None = None,
    latency_s: float = 0.0,
    lifelike: Lifelike | None = None,
) -> Truth:
    """Write a raw BIDS root (without images) and ``derivatives/fmriprep``: rest, oddball and nback runs.

    ``misalignment_mm`` is the warps' root mean square length; the cohort's mean velocity is zero.
    Every second subject is a patient, and a ``group_effect`` of 0 makes patients like controls.
    Without ``rest_volumes`` there is no rest. Each subject responds up to ``latency_s`` early or late.
    Unless it is ``lifelike``, the study is so clean that a few small runs show what was planted.
    """
    rng = np.random.default_rng([seed, 0])
    scanner = Scanner(voxel_mm, lifelike.thermal_noise(voxel_mm) if lifelike else _CLEAN_NOISE)
    networks = Networks(np.random.default_rng([seed, 0, 2]), lifelike.detail if lifelike else 0)
    waves = Waves(rng, _WAVES, _WAVELENGTHS_MM)
    velocities = _velocities(rng, subjects, waves.terms, misalignment_mm)
    groups = {f"{n + 1:02d}": ("control", "patient")[n % 2] for n in range(subjects)}
    _write_descriptions(folder, groups, rng)

    everywhere = voxel_centres(scanner.grid).astype(np.float32)
    points, warps, responses = everywhere[scanner.inside], {}, {}
    for number, ((subject, group), velocity) in enumerate(zip(groups.items(), velocities, strict=True), 1):
        warps[subject] = waves.flow(everywhere, velocity) - everywhere
        origins = waves.flow(points, -velocity)
        # Each feature has its own stream of random numbers, so that adding one leaves the others as they were.
        rng, body, own = (np.random.default_rng([seed, number, stream]) for stream in (0, 2, 3))
        texture = np.exp(0.15 * waves.at(points) @ rng.standard_normal((waves.terms, len(NETWORKS))))
        person = _Person(folder, subject, scanner, (networks.at(origins) * texture).T, rng, body, latency_s)
        if vessels:
            person.vessels = vessels, vessels.maps(points, voxel_mm, seed, number)
        if lifelike:
            person.quirks = Quirks(lifelike, scanner, networks, origins, own)
            person.maps = person.quirks.varied(person.maps)
        if rest_volumes:
            person.rest(rest_volumes)
        response = person.perform_tasks(task_volumes, deficit=group_effect * (group == "patient"))
        responses[subject] = unmask(response.astype(np.float32), scanner.inside)
    return Truth(folder, scanner.grid, scanner.mask, networks.at(everywhere), warps, groups, responses)


def _velocities(rng: np.random.Generator, subjects: int, terms: int, rms_mm: float) -> np.ndarray:
    """Each subject's weights of the waves, (subjects, terms, 3)."""
    weights = rng.standard_normal((subjects, terms, 3))
    if subjects > 1:
        weights = (weights - weights.mean(axis=0)) * np.sqrt(subjects / (subjects - 1))
    return (weights * rms_mm / np.sqrt(3)).astype(np.float32)


class _Person:
    """One subject in the scanner, with their networks' ``maps`` (C, V). ``body`` draws latency and pulse."""

    def __init__(
        self,
        folder: Path,
        label: str,
        scanner: Scanner,
        maps: np.ndarray,
        rng: np.random.Generator,
        body: np.random.Generator,
        latency_s: float,
    ) -> None:
        self._folder, self._label, self._scanner, self._rng, self._body = folder, label, scanner, rng, body
        self._delay_s = body.uniform(-latency_s, latency_s)
        self.maps = maps
        self.vessels: tuple[Vessels, np.ndarray] | None = None
        self.quirks: Quirks | None = None

    def rest(self, volumes: int) -> None:
        self._scan("rest", [(activity.ongoing(self._rng, volumes, 0.0), self.maps)])

    def perform_tasks(self, volumes: int, deficit: float) -> np.ndarray:
        """Write a run of each task, and return the response (V,) to the oddball's targets, in percent."""
        gains = {name: self._rng.normal(1, 0.1) for name in NETWORKS}
        gains |= dict.fromkeys(WEAKER_IN_PATIENTS, self._rng.normal(1 - 0.7 * deficit, 0.15))
        responding = {task: self._perform(task, volumes, gains, deficit) for task in RESPONSES}
        return activity.response_sizes("oddball", "target", gains) @ responding["oddball"]

    def _perform(self, task: str, volumes: int, gains: dict[str, float], deficit: float) -> np.ndarray:
        """Returns where each network responds, (C, V)."""
        events = activity.draw_events(self._rng, task, volumes * TR_S)
        path = self._folder / f"sub-{self._label}/func/sub-{self._label}_task-{task}_events.tsv"
        write_table(path, events, {"trial_type": {"Description": "The simulated condition"}})
        ongoing = activity.ongoing(self._rng, volumes, 0.7 * max(1 - deficit, -1))
        evoked = activity.evoked(events.assign(onset=events["onset"] + self._delay_s), task, volumes, gains)
        if not self.quirks:
            self._scan(task, [(ongoing + evoked, self.maps)])
            return self.maps
        responding = self.quirks.responding()
        self._scan(task, [(ongoing, self.quirks.in_task(self.maps)), (evoked, responding)])
        return responding

    def _scan(self, task: str, sources: list[Source]) -> None:
        volumes = len(sources[0][0])
        if self.vessels:
            kind, maps = self.vessels
            sources = [*sources, (kind.courses(self._body, volumes), maps)]
        if self.quirks:
            sources = [*sources, *self.quirks.nuisance(volumes)]
        self._scanner.write_run(self._folder, self._label, task, sources, self._rng)


def _write_descriptions(folder: Path, groups: dict[str, str], rng: np.random.Generator) -> None:
    description = {"Name": "A simulated study", "BIDSVersion": "1.10.0"}
    write_json(folder / "dataset_description.json", {**description, "DatasetType": "raw"})
    write_json(
        folder / "derivatives/fmriprep/dataset_description.json",
        {**description, "DatasetType": "derivative", "GeneratedBy": [{"Name": "bids-fnorm-demo"}]},
    )
    for task in ("rest", *RESPONSES):
        write_json(folder / f"task-{task}_bold.json", {"TaskName": task, "RepetitionTime": TR_S})
    people = {
        "participant_id": [f"sub-{subject}" for subject in groups],
        "group": list(groups.values()),
        "age": rng.integers(20, 60, len(groups)),
    }
    columns = {"group": {"Description": "Simulated diagnosis"}, "age": {"Description": "Has no effect"}}
    write_table(folder / "participants.tsv", pd.DataFrame(people), columns)
