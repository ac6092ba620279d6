"""Geant4 muons in the calorimeter of data/ical.toml, and its field map. Needs the `gdml` extra, for Geant4.

    python benchmarks/iron_sample.py FOLDER    # writes muons.root and field.csv, for iron.py and finding_stacks.py

The momenta, angles, vertices and dead regions are those of section 5 of the ICAL paper (see iron.py). The tree `muons`
has the hits, the muon as it was made (`gen_*`), and its state at the first hit (`true_*`), in mm, GeV and ns. Hits end
where the muon stops, leaves or turns round. Unlike the paper's, a crossing fires one strip in each view, the chambers
have no material, there is no noise, and the field is idealised.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from trackfit.files.config import load_config

MOMENTA, COSINES = range(1, 11), (0.95, 0.75, 0.55)  # GeV, and of the angle to z
VERTICES = 21_500.0, 7_200.0, 5_000.0  # half the box in which muons start
MODULE = 16_000.0  # the width in x of one magnet
CHAMBER, ACTIVE = 2_000.0, 1_880.0  # the side of a chamber, and of the part that gives hits
FEWEST_HITS = 5
CELL = 250.0  # of the field map
MUONS, SEED = 500, 1  # by default; the first for each momentum and angle
Columns = dict[str, np.ndarray]


def field_map(half_size: list[float], strength: float) -> Columns:
    """The axes, and bx + i by at each node.

    The flux runs along +y through the middle of each module and returns along both its sides. So each half of a module
    holds one loop, in which the field is taken to follow the nearest edge.
    """
    x, y = (np.arange(-half, half + CELL / 2, CELL) for half in half_size)
    loop, within = np.divmod(x[:, None] + half_size[0], MODULE / 2)
    off_centre, clockwise = within - MODULE / 4, np.where(loop % 2, 1, -1)
    by_side = np.heaviside((half_size[1] - abs(y)) - (MODULE / 4 - abs(off_centre)), 0.5)
    field = (1 - by_side) * np.sign(y) * (within > 0) - 1j * by_side * np.sign(off_centre)
    return {"x": x, "y": y, "field": strength * clockwise * field}


def draw_muons(each: int, rng: np.random.Generator) -> Columns:
    """So many for each momentum and angle, in random order."""
    grid = np.reshape(np.meshgrid(MOMENTA, COSINES), (2, -1))
    p, cos_theta = rng.permutation(np.repeat(grid, each, axis=1), axis=1)
    charge, phi = rng.choice([-1, 1], len(p)), rng.uniform(-np.pi, np.pi, len(p))
    vertex = {axis: rng.uniform(-half, half, len(p)) for axis, half in zip("xyz", VERTICES, strict=True)}
    return {"charge": charge, "p": p, "cos_theta": cos_theta, "phi": phi, **vertex}


def follow(muons: Columns, setup: dict[str, Any]) -> np.ndarray:
    """Where they cross the readout planes, as iron_geant4.py records it."""
    if importlib.util.find_spec("geant4_pybind") is None:
        raise SystemExit('the iron sample needs Geant4: pip install ".[gdml]"')
    across = np.sqrt(1 - muons["cos_theta"] ** 2) * np.exp(1j * muons["phi"])
    momentum = 1000 * muons["p"][:, None] * np.column_stack([across.real, across.imag, muons["cos_theta"]])
    vertex = np.column_stack([muons[axis] for axis in "xyz"])
    with tempfile.TemporaryDirectory() as name:
        np.savez(Path(name, "request.npz"), charge=muons["charge"], vertex=vertex, momentum=momentum, **setup)
        # Told that its data sets are here, Geant4 downloads none. Its table of nuclides may be empty.
        Path(name, "ENSDFSTATE.dat").touch()
        sets = "GEANT4_DATA_DIR", "G4ENSDFSTATEDATA", "G4LEDATA", "G4LEVELGAMMADATA", "G4PARTICLEXSDATA"
        command = [sys.executable, str(Path(__file__).with_name("iron_geant4.py")), name]
        done = subprocess.run(command, env=os.environ | dict.fromkeys(sets, name), capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"Geant4 stopped with status {done.returncode}:\n{done.stderr[-2000:]}")
        return np.load(Path(name, "crossings.npy"))


def read_out(
    crossings: np.ndarray, muons: Columns, strip: float, readout: dict[str, Any], rng: np.random.Generator
) -> dict[str, ak.Array]:
    """The tree's branches, for the muons that leave enough hits. `readout` is the config's [simulate] table."""
    in_chamber = (abs(crossings[:, 1:3] % CHAMBER - CHAMBER / 2) < ACTIVE / 2).all(axis=1)
    seen = crossings[in_chamber & (rng.random(len(crossings)) < readout["efficiency"])]
    owner = seen[:, 0].astype(int)
    owner, x, y, z, px, py, pz, t = seen[np.bincount(owner)[owner] >= FEWEST_HITS].T
    kept, first, counts = np.unique(owner.astype(int), return_index=True, return_counts=True)

    qop = 1000 * muons["charge"][owner.astype(int)] / np.sqrt(px**2 + py**2 + pz**2)
    states = {"x": x, "y": y, "z": z, "tx": px / pz, "ty": py / pz, "qop": qop}
    truth = {f"gen_{name}": column[kept] for name, column in muons.items()}
    truth |= {f"true_{name}": column[first] for name, column in states.items()}
    centres = {axis: strip * (states[axis] // strip + 0.5) for axis in "xy"}
    hits = ak.zip(centres | {"z": z, "t": rng.normal(t, readout["time_resolution"])})
    branches = truth | {"hit": ak.unflatten(hits, counts)}
    return {name: ak.values_astype(column, np.float32) for name, column in branches.items()}


def write_sample(folder: Path, each: int = MUONS, seed: int = SEED) -> None:
    config, rng = load_config(Path(__file__).resolve().parents[1] / "data/ical.toml"), np.random.default_rng(seed)
    iron, strips = config.table("detector")["plane"]
    plates, planes = (row["z"] + row["step"] * np.arange(row["count"], dtype=float) for row in (iron, strips))
    grid = field_map(iron["half_size"], np.linalg.norm(config.table("field")["uniform"]))
    layout = {"plates": plates, "planes": planes, "thickness": iron["thickness"], "half_size": iron["half_size"]}
    muons = draw_muons(each, rng)
    folder.mkdir(parents=True, exist_ok=True)
    crossings = follow(muons, grid | layout | {"seed": rng.integers(1, 2**31)})
    width = round(strips["resolution"][0] * np.sqrt(12), 3)
    branches = read_out(crossings, muons, width, config.table("simulate"), rng)

    with uproot.recreate(folder / "muons.root") as file:
        file.mktree("muons", {name: column.type.content for name, column in branches.items()}).extend(branches)
    columns = *np.meshgrid(grid["x"], grid["y"], indexing="ij"), grid["field"].real, grid["field"].imag
    np.savetxt(folder / "field.csv", np.reshape(columns, (4, -1)).T, "%g", ",", header="x,y,bx,by", comments="")
    print(f"{len(branches['hit']):,} of {len(muons['p']):,} simulated muons left at least {FEWEST_HITS} hits")


def add_sample_flags(parser: argparse.ArgumentParser) -> None:
    def count(text: str) -> int:
        if int(text) < 1:
            raise argparse.ArgumentTypeError(f"it is {text}, and must be at least 1")
        return int(text)

    parser.add_argument("--muons", type=count, default=MUONS, help="for each momentum and angle; default: %(default)s")
    parser.add_argument("--seed", type=count, default=SEED, help="of the simulation; default: %(default)s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    add_sample_flags(parser)
    arguments = parser.parse_args()
    write_sample(arguments.folder, arguments.muons, arguments.seed)


if __name__ == "__main__":
    main()
