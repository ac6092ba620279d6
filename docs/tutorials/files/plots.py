"""The tutorials' pictures. Each function writes one file. Take them as a start for your own plots."""

from typing import Any

import awkward as ak
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

BLUE, ORANGE = "#2a6fb0", "#d9730d"
SYMBOLS = {"d0": "$d_0$", "z0": "$z_0$", "phi": "φ", "theta": "θ", "qop": "q/p"}
UM = 1000  # in a mm


def panels(count: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    return plt.subplots(1, count, figsize=size, dpi=120, layout="constrained", **options)


def draw_pull(axes: Any, comparison: Any, name: str, bins: int) -> None:
    """A histogram of one parameter's pulls, under the unit Gaussian that they should follow."""
    values, x = comparison.pull(name), np.linspace(-5, 5, 200)
    axes.stairs(*np.histogram(values, bins, range=(-5, 5)), fill=True, color=BLUE, alpha=0.7, label="fit")
    axes.plot(x, norm.pdf(x) * len(values) * 10 / bins, color="black", linewidth=1, label="unit Gaussian")
    axes.set(xlabel=f"pull of {SYMBOLS[name]}", xticks=[-4, -2, 0, 2, 4])
    axes.set_title(f"width {comparison.pull_stats(name)[1]:.2f}", fontsize="medium")


def pulls(comparison: Any, path: str) -> None:
    figure, row = panels(5, (9, 2.5), sharey=True)
    for axes, name in zip(row, SYMBOLS, strict=True):
        draw_pull(axes, comparison, name, bins=25)
    row[0].set_ylabel("tracks in a bin")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.suptitle("pull = (fitted − true) / stated error", x=0.07, ha="left", fontsize="medium")
    figure.savefig(path)


def hits(tracks: Any, path: str) -> None:
    """Each track's hits, joined by straight lines, seen along the beam and from the side."""
    figure, (front, side) = panels(2, (8, 3.3), width_ratios=(1, 1.5))
    for track in tracks.hits:
        front.plot(track.x, track.y, ".-", linewidth=0.6)
        side.plot(track.z, np.hypot(track.x, track.y), ".-", linewidth=0.6)
    for radius in np.hypot(tracks.hits.x[0], tracks.hits.y[0]):
        front.add_patch(plt.Circle((0, 0), radius, fill=False, color="0.8"))
        side.axhline(radius, color="0.8", linewidth=1, zorder=0)
    front.set(xlabel="x [mm]", ylabel="y [mm]", aspect="equal")
    side.set(xlabel="z [mm]", ylabel="radius [mm]", ylim=(0, None))
    figure.savefig(path)


def residuals(hits: Any, before: Any, after: Any, path: str) -> None:
    """One plane's residuals in x, before and after alignment: their histogram, and their mean along y."""
    figure, (left, right) = panels(2, (8, 3.2))
    y, edges = ak.to_numpy(ak.flatten(hits.loc1)), np.linspace(-2.5, 2.5, 11)
    for label, fitted, colour in ("before", before, ORANGE), ("after", after, BLUE):
        values = UM * ak.to_numpy(ak.flatten(fitted.residual0))
        left.hist(values, np.arange(-250, 101, 5), color=colour, alpha=0.8, label=label)
        bands = [values[np.digitize(y, edges) == band] for band in range(1, len(edges))]
        means, errors = [band.mean() for band in bands], [band.std() / len(band) ** 0.5 for band in bands]
        right.errorbar((edges[:-1] + edges[1:]) / 2, means, errors, fmt="o", markersize=4, color=colour)
    left.set(xlabel="residual in x [µm]", ylabel="hits in 5 µm")
    right.set(xlabel="y of the hit [mm]", ylabel="mean residual in x [µm]")
    right.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path)


def momentum(comparison: Any, path: str) -> None:
    """The pull of q/p, and the momentum resolution against pT beside the one that the stated errors promise."""
    figure, (left, right) = panels(2, (8, 3.2))
    draw_pull(left, comparison, "qop", bins=100)
    left.set(yscale="log", ylabel="tracks in a bin", ylim=(0.5, None))
    left.legend(loc="lower center")

    truth, edges = comparison.truth, np.geomspace(0.5, 100, 13)
    band = np.digitize(np.sin(truth["theta"]) / abs(truth["qop"]), edges)
    error = comparison.fit["err_qop"] / abs(truth["qop"])
    drawn = error * np.random.default_rng(0).normal(size=len(error))  # what right errors would give
    bands, middles = [comparison.only(band == i) for i in range(1, len(edges))], np.sqrt(edges[:-1] * edges[1:])
    promised = [100 * np.percentile(abs(drawn[each.good]), 68.27) for each in bands]
    right.plot(middles, promised, color="black", linewidth=1, label="promised by the errors")
    right.plot(middles, [100 * each.resolution("qop") for each in bands], "o", color=BLUE, label="reached")
    right.set(xscale="log", xlabel="true $p_T$ [GeV]", ylabel="momentum resolution [%]", ylim=(0, None))
    right.set_title(f"{comparison.good.sum():,} tracks", fontsize="medium")
    right.xaxis.set_major_formatter("{x:g}")
    right.legend()
    figure.savefig(path)
