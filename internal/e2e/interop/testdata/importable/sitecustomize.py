"""Makes up an empty module for any name that ends in "marker_...", and notes each import in the file $MARKERS."""

import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


class Markers:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.rpartition(".")[2].startswith("marker_") else None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        with open(os.environ["MARKERS"], "a") as notes:
            print(module.__name__.rpartition(".")[2], file=notes)


sys.meta_path.append(Markers())
