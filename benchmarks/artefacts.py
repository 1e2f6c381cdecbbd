"""Small studies that are already aligned, with vessels of varied kind and strength: no warp should be praised."""

from itertools import product

import studies
from printing import print_table, span

# isort: split
import pandas as pd

from bids_fnorm.simulation.lifelike import Lifelike
from bids_fnorm.simulation.study import write_study
from bids_fnorm.simulation.vessels import Vessels

PULSES = {"white": "White noise", "band": "A narrow band", "slow": "As slow as a network"}
STRENGTHS = (0.5, 1, 2, 4)
# Among slow noise, as in the lifelike study, a vessel is harder to tell from a network.
AROUND = {"clean": None, "lifelike": Lifelike()}


def one_study(folder, seed, vessels, lifelike):
    """Four in every sixteen have no rest."""
    rest_volumes = 0 if seed // len(STRENGTHS) % 4 == 3 else 150
    planted = {"misalignment_mm": 0, "rest_volumes": rest_volumes, "group_effect": 0, "vessels": vessels}
    out = studies.by_default(write_study(folder / "bids", 8, seed, 8, lifelike=lifelike, **planted))
    counts = studies.read_table(out, "group/comparison/overview")[["voxels_before", "voxels_after"]].sum()
    return {
        "pulse": vessels.pulse,
        "rest": bool(rest_volumes),
        "artefacts": studies.read_table(out, "tpl-fnorm/networks")["artefact"].sum(),
        "warp_mm": studies.read_table(out, "group/quality")["displacement_mm"].mean(),
        "voxel_gain": counts["voxels_after"] / counts["voxels_before"] - 1,
        "verdict": studies.read_summary(out)["verdict"],
    }


def measure(work, part, count):
    kinds = [Vessels(strength, pulse) for pulse, strength in product(PULSES, STRENGTHS)]
    table = pd.DataFrame(
        studies.once(
            work / f"artefacts-{part}/{seed}", one_study, seed, kinds[seed % len(kinds)], AROUND[part]
        )
        for seed in range(count)
    )
    print(f"{count} {part} studies, {(~table['rest']).sum()} without rest. Verdicts:", end=" ")
    print(", ".join(f"{count} {verdict}" for verdict, count in table["verdict"].value_counts().items()))
    print(f"Least change in voxels: {table['voxel_gain'].min():+.1%}")
    print_table(
        {
            "Pulsation": PULSES[pulse],
            "Studies": len(own),
            "Components called artefacts": f"{span(own['artefacts'], 0)}, {own['artefacts'].mean():.1f} on average",
            "Largest warp, mm": f"{own['warp_mm'].max():.1f}",
        }
        for pulse, own in table.groupby("pulse", sort=False)
    )


if __name__ == "__main__":
    chosen = studies.command_line(__doc__, list(AROUND), studies=24)
    for part in chosen.only:
        measure(chosen.work, part, chosen.studies)
