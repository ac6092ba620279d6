"""The manual's Python examples run, and its links lead somewhere."""

import collections
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REFERENCE = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]  # test_tutorials.py runs the others


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in REFERENCE if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    run = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_readme_s_example_runs_at_the_top_of_a_clone():
    """There the source hides an installed copy. With -S, an editable install does not come to its aid."""
    example = "\n".join([f"import sys; sys.path += {sys.path}", *examples(PAGES[0]), "import trackfit.data"])
    run = subprocess.run([sys.executable, "-S", "-c", example], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", [*PAGES, ROOT / "data/README.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / name if name else page).read_text(errors="replace"), re.MULTILINE
        )
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []


def test_every_picture_is_shown_and_small():
    shown = {
        (page.parent / name).resolve() for page in PAGES for name in re.findall(r"!\[.+?\]\((.+?)\)", page.read_text())
    }
    assert shown == {path.resolve() for path in (ROOT / "docs").rglob("*") if path.suffix in (".png", ".svg")}
    assert [path.name for path in shown if path.stat().st_size > 60_000] == []


def test_the_public_names_are_those_listed():
    listed = collections.defaultdict(set)
    for module, names in re.findall(r"^\| `([\w.]+)` \| (.*?) \|", (ROOT / "docs/api.md").read_text(), re.MULTILINE):
        listed[module] |= set(re.findall(r"\w+", names))
    for name, names in listed.items():
        module = importlib.import_module(name)
        assert all(hasattr(module, each) for each in names), name
        assert set(getattr(module, "__all__", names)) == names, name
