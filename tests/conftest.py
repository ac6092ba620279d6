from pathlib import Path

import pytest
from hypothesis import settings

from trackfit.tracks.engine import Worker

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def used_tapes(monkeypatch):
    """Tapes of every type share one memory, so a fit must not count on what it finds there. Here it finds NaN."""
    bind = Worker.bind

    def spoiling(worker, tier):
        bound = bind(worker, tier)
        bound[0]["tape_memory"][: 2**18] = 255
        return bound

    monkeypatch.setattr(Worker, "bind", spoiling)


@pytest.fixture(scope="session")
def shared():
    """The folder of large samples and public files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "samples").is_dir():
        pytest.skip("needs the samples in ../shared")
    return folder
