"""The compiled fit is vector code, and the same source gives the same bits at any width."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from toy import same_bits

import trackfit
from trackfit.kernels.simd import WIDTH
from trackfit.kernels.simd.host import cpu_features

DATA = Path(__file__).parents[2] / "data"
AVX2 = dict(
    NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"
)  # with half the registers
FIT = """
import pickle, sys, trackfit
from trackfit.kernels.simd import stages
compiled, libraries = stages.compiled, set()
stages.compiled = lambda *stage: libraries.add(compiled(*stage)[1].library) or compiled(*stage)
result = trackfit.fit(trackfit.read(sys.argv[1]), sys.argv[2], field=2, states=["smoothed"])
code = ["".join(library.get_asm_str() for library in libraries)]
pickle.dump((result, code), sys.stdout.buffer)
"""


def python(width, *arguments, **environment):
    environment = os.environ | environment | {"TRACKFIT_WIDTH": str(width)}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """The sample fitted at another width, with AVX2 if this is AVX-512, and the assembly, which no cache keeps."""
    files, cache = (DATA / "muons.root", DATA / "generic.json.gz"), str(tmp_path_factory.mktemp("cache"))
    run = python(
        2 if WIDTH == 4 else 4,
        "-c",
        FIT,
        *files,
        TRACKFIT_CACHE=cache,
        **(AVX2 if "+avx512f" in cpu_features() else {}),
    )
    assert run.returncode == 0, run.stderr.decode()
    return pickle.loads(run.stdout)


def test_the_fit_is_vector_code(other):
    for code in other[1]:
        packed = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)pd\b|\bf(?:mul|mla|mls)\b.*\.2d", code)
        scalar = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)sd\b|\bf(?:mul|madd|msub)\s+d\d", code)
        assert len(packed) > max(1000, 10 * len(scalar))
        assert "%ymm" in code or "+avx," not in cpu_features() or WIDTH == 4
        assert not re.search(r"\b(?:sin|cos|log|exp|atan2|sincos)@", code)


def test_same_bits_at_another_width(other):
    tracks = trackfit.read(DATA / "muons.root")
    assert same_bits(other[0], trackfit.fit(tracks, DATA / "generic.json.gz", field=2, states=["smoothed"]))


@pytest.mark.parametrize("width", [1, 2, 4, 16])
def test_lanes_at_every_width(width):
    run = python(width, "-m", "pytest", "-q", "-p", "no:cacheprovider", Path(__file__).with_name("test_lanes.py"))
    assert run.returncode == 0, run.stdout.decode()


def test_an_impossible_width_is_refused():
    assert b"TRACKFIT_WIDTH is '3'" in python(3, "-c", "import trackfit.kernels.simd").stderr
