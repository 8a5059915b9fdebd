"""Lists the trigger classes in a folder of wheels, with their arguments. It parses the wheels, and imports nothing of them."""

import ast
import json
import sys
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

ROOTS = {"BaseTrigger", "BaseEventTrigger"}


@dataclass
class Module:
    name: str
    classes: dict[str, ast.ClassDef] = field(default_factory=dict)
    imports: dict[str, str] = field(default_factory=dict)
    constants: dict[str, ast.expr] = field(default_factory=dict)


def assignments(body: list[ast.stmt]) -> Iterator[tuple[str, ast.expr]]:
    for node in body:
        if isinstance(node, (ast.Assign, ast.AnnAssign)) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                yield ast.unparse(target), node.value


def read_module(name: str, source: bytes) -> Module:
    module, tree = Module(name), ast.parse(source)
    module.constants = dict(assignments(tree.body))
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            module.classes[node.name] = node
        elif isinstance(node, ast.ImportFrom):
            module.imports |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    return module


def read_wheels(folder: Path) -> dict[str, Module]:
    modules = {}
    for path in folder.glob("*.whl"):
        with zipfile.ZipFile(path) as wheel:
            for member in wheel.namelist():
                if member.endswith(".py") and "/example_dags/" not in member:
                    name = member.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
                    modules[name] = read_module(name, wheel.read(member))
    return modules


Class = tuple[Module, ast.ClassDef]


class Source:
    def __init__(self, modules: dict[str, Module]) -> None:
        self.modules = modules

    def find(self, module: Module, name: str) -> Class | None:
        if name in module.classes:
            return module, module.classes[name]
        origin, _, name = module.imports.get(name, "").rpartition(".")
        return self.find(self.modules[origin], name) if origin in self.modules and origin != module.name else None

    def lineage(self, cls: Class) -> list[Class]:
        bases = [self.find(cls[0], ast.unparse(base).partition("[")[0]) for base in cls[1].bases]
        return [cls, *(ancestor for base in bases if base and base != cls for ancestor in self.lineage(base))]

    def is_trigger(self, cls: Class) -> bool:
        """A base may be in a wheel that is not here, so its name must do."""
        return any(ast.unparse(base).endswith("Trigger") for _, node in self.lineage(cls) for base in node.bases)

    def value(self, module: Module, node: ast.expr) -> object:
        """Returns a default's value, or its source in angle brackets if that is no constant that can be found."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and node.id in module.constants:
            return self.value(module, module.constants[node.id])
        if isinstance(node, ast.Attribute) and (owner := self.find(module, ast.unparse(node.value))):
            for home, cls in self.lineage(owner):
                if value := dict(assignments(cls.body)).get(node.attr):
                    return self.value(home, value)
        return f"<{ast.unparse(node)}>"

    def arguments(self, cls: Class) -> tuple[dict[str, object], bool]:
        """Returns each argument's default, following **kwargs to the bases, and whether some constructor keeps **kwargs for itself."""
        found: dict[str, object] = {}
        taken: set[str] = set()  # by a subclass, which passes its own value
        for module, node in self.lineage(cls):
            init = next((f for f in node.body if isinstance(f, ast.FunctionDef) and f.name == "__init__"), None)
            if init is None:
                continue
            positional = init.args.args[1:]
            defaults = [None] * (len(positional) - len(init.args.defaults)) + init.args.defaults + init.args.kw_defaults
            for arg, default in zip(positional + init.args.kwonlyargs, defaults):
                if arg.arg not in taken:
                    found.setdefault(arg.arg, self.value(module, default) if default else None)
            if not init.args.kwarg:
                break
            calls = [c for c in ast.walk(init) if isinstance(c, ast.Call) and ast.unparse(c.func) == "super().__init__"]
            passed = sum(k.arg is None for call in calls for k in call.keywords)
            if sum(isinstance(n, ast.Name) and n.id == init.args.kwarg.arg for n in ast.walk(init)) > passed:
                return found, True
            if not passed:
                break
            taken |= {k.arg for call in calls for k in call.keywords if k.arg}
        return found, False


def main() -> None:
    source = Source(read_wheels(Path(json.load(sys.stdin))))
    triggers = {}
    for module in source.modules.values():
        for name, node in module.classes.items():
            if name not in ROOTS and source.is_trigger((module, node)):
                arguments, keeps_more = source.arguments((module, node))
                triggers[f"{module.name}.{name}"] = {"arguments": arguments, "keeps_more": keeps_more}
    Path(sys.argv[1]).write_text(json.dumps(triggers))


if __name__ == "__main__":
    main()
