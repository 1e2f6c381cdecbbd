"""How an analysis makes itself known. Importing this, or a folder's declaration, loads no library."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

DEFAULT_FDR = 0.05
DEFAULT_PERMUTATIONS = 1000
ACTIVE_Z = 3.0  # above this a subject counts as active at a voxel
FWE_LEVEL = 0.05  # the family-wise p at which voxels enter clusters


@dataclass(frozen=True)
class Analysis:
    """The analysis in the folder ``package``; ``name`` stands for it in ``--analyses`` and in stored files.

    ``options`` is a dataclass whose fields name the settings that it reads. It runs ``after`` these others.
    One that is ``chosen_by_name`` brings them along; any other comes along with them, or with the option
    that it is ``asked_by``. One that ``tests_designs`` also follows the predictors, the paired sessions and a
    model's Dataset nodes. ``corrections`` says what each revision after the first put right, and ``works``
    has the references that only its methods text cites.
    """

    name: str
    title: str
    package: str
    options: type
    after: tuple[str, ...] = ()
    compares_groups: bool = True
    tests_designs: bool = False
    chosen_by_name: bool = True
    asked_by: str | None = None
    corrections: tuple[str, ...] = ()
    works: Mapping[str, str] = field(default_factory=dict)

    def module(self, name: str) -> ModuleType:
        """Its "analysis", with ``run(cohort, options)``; or its "section", with ``build(out)``."""
        return import_module(f"{self.package}.{name}")

    def check(self, options: Any, prospect: Any) -> None:
        """Refuse bad options before the long work, if its folder has ``checks.check(options, prospect)``."""
        if find_spec(f"{self.package}.checks"):
            self.module("checks").check(options, prospect)
