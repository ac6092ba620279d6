"""Muons in the iron calorimeter: resolution beside the ICAL paper's, and time beside the uniform-field muon fit.

    python benchmarks/iron.py           # simulates the muons first, which needs the `gdml` extra
    python benchmarks/iron.py FOLDER    # takes muons.root and field.csv, as iron_sample.py writes them

The paper is Bhattacharya et al., "Error Propagation of the Track Model and Track Fitting Strategy for
the Iron CALorimeter Detector in India-based Neutrino Observatory", Table 2. Times are CPU time on one
thread for a whole call of `trackfit.fit`.
"""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from iron_sample import MUONS, SEED, add_sample_flags, write_sample

import trackfit
from trackfit.detector.fieldmap import resolve_field
from trackfit.files.config import load_config
from trackfit.validation import compare
from trackfit.validation.timing import best_time, tile

DATA = Path(str(resources.files("trackfit.data")))
# At cos(theta) = 0.75 and 1 to 10 GeV: rms of p in GeV, rms of theta, and per cent with the right charge.
PAPER_P = (0.29, 0.44, 0.57, 0.72, 0.85, 1.03, 1.23, 1.46, 1.69, 1.81)
PAPER_THETA = (0.049, 0.032, 0.026, 0.021, 0.018, 0.016, 0.015, 0.013, 0.012, 0.010)
PAPER_CHARGE = (94.57, 97.74, 98.50, 98.70, 98.78, 98.61, 98.73, 98.69, 98.81, 98.67)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def momentum_errors(result: ak.Array, truth: ak.Array) -> tuple[np.ndarray, np.ndarray]:
    """In GeV at the first hit, and which are in the window: fitted, and off by less than the generated momentum."""
    error = ak.to_numpy(1 / np.maximum(abs(result.qop), 1e-9) - 1 / abs(truth.true_qop))
    return error, ak.to_numpy(result.status == 0) & (abs(error) < ak.to_numpy(truth.gen_p))


def figures(p: int, plain: ak.Array, ranged: ak.Array, truth: ak.Array) -> dict[str, str]:
    """For the muons of one momentum. The names with a + are of the fit with the range."""
    row = {"p": f"{p}", "muons": f"{len(truth)}", "rms p: paper": f"{PAPER_P[p - 1]:.2f}"}
    fitted = ak.to_numpy(plain.status == 0)
    for mark, result in ("", plain), ("+", ranged):
        error, window = momentum_errors(result, truth)
        contained = abs(error[ak.to_numpy(result.contained)])
        row[f"rms p{mark}"], row[f"outside{mark}"] = f"{rms(error[window]):.2f}", f"{np.count_nonzero(~window)}"
        row[f"68% of contained{mark}"] = f"{np.percentile(contained, 68.3) if len(contained) else np.nan:.2f}"
    row["rms p, no window"] = f"{rms(momentum_errors(plain, truth)[0][fitted]):.2f}"
    fit, true = plain[fitted], truth[fitted]
    theta = ak.to_numpy(np.arctan(np.hypot(fit.tx, fit.ty)))
    return row | {
        "contained, %": f"{100 * ak.mean(fit.contained):.0f}",
        "charge, %: paper": f"{PAPER_CHARGE[p - 1]:.2f}",
        "charge, %": f"{100 * ak.mean(fit.qop * true.true_qop > 0):.1f}",
        "rms theta: paper": f"{PAPER_THETA[p - 1]:.3f}",
        "rms theta": f"{rms(theta - ak.to_numpy(np.arctan(np.hypot(true.true_tx, true.true_ty)))):.3f}",
        "rms theta, to vertex": f"{rms(theta - np.arccos(ak.to_numpy(true.gen_cos_theta))):.3f}",
    }


def print_table(plain: ak.Array, ranged: ak.Array, truth: ak.Array) -> None:
    """The paper's Table 2, with a column for each momentum."""
    points = {p: (truth.gen_p == p) & (abs(truth.gen_cos_theta - 0.75) < 1e-3) for p in range(1, 11)}
    columns = [figures(p, plain[here], ranged[here], truth[here]) for p, here in points.items()]
    print("\nAt cos(theta) = 0.75, in GeV and rad; + is with the range. The rms of p leaves out the fits `outside`:")
    print("those that failed, or are off by more than the generated momentum.")
    for name in columns[0]:
        print(f"{name:22}", *(f"{column[name]:>7}" for column in columns))


def seconds_per_track(fit: Callable[..., ak.Array], tracks: ak.Array, repeats: int) -> float:
    fit(tracks[:8])
    return best_time(lambda: fit(tracks), repeats, time.process_time) / len(tracks)


def measure(folder: Path, repeats: int) -> None:
    config, sample, table = load_config(DATA / "ical.toml"), folder / "muons.root", folder / "field.csv"
    tracks = trackfit.read(sample, config)
    truth = uproot.open(sample)["muons"].arrays(filter_name=["gen_*", "true_*"])
    detector, field = trackfit.Detector.from_table(config.table("detector")), resolve_field(table, config)
    fit = functools.partial(trackfit.fit, detector=detector, field=field, threads=1, **config.table("fit"))
    by_runge_kutta = resolve_field(table, {"field": config.table("field") | {"stepper": "runge_kutta"}})
    cases = {"expansion": {}, "with range": {"use_range": True}, "Runge-Kutta": {"field": by_runge_kutta}}

    collider = trackfit.Detector.load(DATA / "generic.json.gz")
    uniform = functools.partial(trackfit.fit, detector=collider, field=2.0, threads=1)
    unit = seconds_per_track(uniform, tile(trackfit.read(DATA / "muons.root"), 100_000), repeats)
    print(f"{len(tracks):,} muons of {ak.mean(ak.num(tracks.hits)):.1f} hits")
    print(f"\n{'':12}{'us/track':>9}{'ratio':>8}{'fitted':>9}{'passes':>8}  pull widths, above 1.5 GeV")
    print(f"{'collider':12}{unit * 1e6:9.2f}")
    results = {}
    for name, settings in cases.items():
        seconds = seconds_per_track(functools.partial(fit, **settings), tracks, repeats)
        results[name] = result = fit(tracks, **settings)
        pulls = compare(result[truth.gen_p > 1.5], truth[truth.gen_p > 1.5])
        widths = (f"{pulls.pull_stats(parameter)[1]:.2f}" for parameter in pulls.parameters)
        quality = f"{ak.mean(result.status == 0):9.2%}{ak.mean(result.iterations):8.1f} "
        print(f"{name:12}{seconds * 1e6:9.1f}{seconds / unit:7.1f}x{quality}", *widths)
    print_table(results["expansion"], results["with range"], truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--repeats", type=int, default=3, help="the best time of so many counts; default: %(default)s")
    add_sample_flags(parser)
    arguments = parser.parse_args()
    if arguments.folder and (arguments.muons, arguments.seed) != (MUONS, SEED):
        parser.error("--muons and --seed make a new sample, so they do not go with a folder")
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.folder:
            write_sample(Path(scratch), arguments.muons, arguments.seed)
        measure(arguments.folder or Path(scratch), arguments.repeats)


if __name__ == "__main__":
    main()
