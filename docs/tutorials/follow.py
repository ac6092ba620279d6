"""Follow a tutorial as a reader would, from the text of its page. Run as a script, draw the manual's pictures again.

    python docs/tutorials/follow.py [readme] [geant4] [telescope] [farm]

A block that comes after "as `NAME`:" is saved as that file. Other `sh` and `python` blocks are run, in order, in one
shell. A command that ends in "# refused" must fail.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BLOCK = re.compile(r"(?:as `([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# The README has no room to show this.
README_PICTURE = """
```python
import sys

import trackfit
from trackfit.validation import compare, read_truth

sys.path.append("docs/tutorials/files")
import plots

result = trackfit.fit(trackfit.read("data/muons.root"), "data/generic.json.gz", field="2T", particle="muon")
plots.pulls(compare(result, read_truth("data/muons_truth.root")), "muons.png")
```
"""


def script(page: str) -> str:
    """The page's blocks as one shell script."""
    steps = ["set -eo pipefail"]
    for name, language, body in BLOCK.findall(page):
        if name:
            steps.append(f"cat > {name} <<'END'\n{body}END")
        elif language == "python":
            steps.append(f"python - <<'END'\n{body}END")
        elif language == "sh":
            steps.append(re.sub(r"(?m)^(.*?) +# refused$", r"if \1; then exit 1; fi", body))
        elif language != "text":
            raise ValueError(f"a {language} block is neither saved nor run: {body[:40]!r}")
    return "\n".join(steps)


def follow(page: str, folder: Path) -> str:
    """Run a page's text in an empty folder, which stands for the clone. Returns all that it printed."""
    for name in "data", "docs":
        (folder / name).symlink_to(ROOT / name)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    run = subprocess.run(
        ["bash", "-c", script(page)], cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    if run.returncode:
        raise RuntimeError(f"the page stops with status {run.returncode}:\n{run.stdout.decode()}")
    return run.stdout.decode()


def main(names: list[str]) -> None:
    from PIL import Image  # comes with matplotlib; a palette makes the files far smaller

    pages = {"readme": README_PICTURE} | {path.stem: path.read_text() for path in sorted(HERE.glob("*.md"))}
    for name in names or pages:
        with tempfile.TemporaryDirectory() as folder:
            print(f"--- {name}", flush=True)
            print(follow(pages[name], Path(folder)))
            for picture in [*Path(folder).glob("*.png"), *Path(folder).glob("build/*/*.png")]:
                small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
                small.save(HERE / "pictures" / picture.name, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
