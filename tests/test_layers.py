"""Packages import one way and never in a cycle. The kernels use nothing of Awkward, files or the Python API."""

import ast
import collections
import graphlib
from pathlib import Path

KERNELS = Path(__file__).parents[1] / "kernels"
ORDER = (
    "status simd physics geometry model build solve extract search calibration fitters carrying".split()
)  # all others come last
LAYERS = {name: place for place, name in enumerate(ORDER)}


def test_imports_go_one_way():
    for path in KERNELS.rglob("*.py"):
        here = path.relative_to(KERNELS).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level <= len(here), path
                target = [*here[: -node.level], *(node.module or node.names[0].name).split(".")][0]
                assert LAYERS.get(target, len(ORDER)) <= LAYERS.get(here[0], len(ORDER)), (path, target)
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert (getattr(node, "module", None) or node.names[0].name).split(".")[0] not in {
                    "awkward",
                    "uproot",
                    "trackfit",
                }


PACKAGES = [
    *(["core"], ["files"], ["detector"], ["io"], ["circles"], ["tracks"]),
    ["finding", "cherenkov", "vertices", "calibration"],  # siblings, which do not import each other
    *(["batch"], ["simulate"], ["validation"], ["commands"]),
]
ENTRY_POINTS = {"__init__", "__main__", "cli"}
MODULES = {
    (*prefix, *path.relative_to(folder).with_suffix("").parts): path
    for prefix, folder in ((("trackfit",), KERNELS.with_name("trackfit")), (("trackfit", "kernels"), KERNELS))
    for path in folder.rglob("*.py")
}


def imports(here):
    """The modules that one imports, deferred imports included, but for those in `Detector.load` that reach io."""
    tree = ast.parse(MODULES[here].read_text())
    methods = (node for top in tree.body if getattr(top, "name", "") == "Detector" for node in top.body)
    in_load = {inner for node in methods if getattr(node, "name", "") == "load" for inner in ast.walk(node)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = (*(here[:-level] if level else ()), *(module.split(".") if module else ()))
            for alias in node.names:
                named = (*base, *alias.name.split("."))
                found = [name for name in (named, (*named, "__init__"), base, (*base, "__init__")) if name in MODULES]
                if found and not (node in in_load and found[0][1] == "io"):
                    yield found[0]


def test_packages_import_in_order():
    rank = {name: i for i, names in enumerate(PACKAGES) for name in names}
    assert {name[1] for name in MODULES} <= {*rank, *ENTRY_POINTS, "kernels"}
    edges = [(here, target) for here in MODULES if here[1] in rank for target in imports(here)]
    assert len(edges) > 100
    for here, target in edges:
        assert target[1] in (here[1], "kernels", "__init__") or rank.get(target[1], 99) < rank[here[1]], (here, target)


def test_nothing_imports_in_a_cycle():
    """An import joins the two modules or subpackages, of one package, at which its ends part."""
    graph = collections.defaultdict(set)
    for here in MODULES:
        for target in set(imports(here)) - {here}:
            depth = 1 + next(i for i, (ours, theirs) in enumerate(zip(here, target, strict=False)) if ours != theirs)
            graph[".".join(here[:depth])].add(".".join(target[:depth]))
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which lists the cycle
