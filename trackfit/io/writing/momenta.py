"""Fitted parameters as the Cartesian momenta that scikit-hep's `vector` recognises by name."""

from typing import Any

import awkward as ak
import numpy as np

from ...core.particles import Particle, particle


def mass_and_charge(qop: np.ndarray, particles: Particle) -> dict[str, np.ndarray]:
    """The charge has the sign of q/p."""
    return {
        "mass": np.full(len(qop), particles.mass),
        "charge": ((qop > 0).astype(np.int32) - (qop < 0)) * particles.charge,
    }


def warm_up_momenta() -> None:
    """Compile the kernel of `momenta`."""
    momenta(ak.Array(dict.fromkeys(("phi", "theta", "qop"), np.ones(1))), "muon")


def momenta(fitted: ak.Array, hypothesis: Any) -> dict[str, np.ndarray]:
    """px, py, pz and mass in GeV, and charge, of flat records. q/p = 0 has charge 0 and an infinite momentum.

    `hypothesis` is the fit's setting `particle`, which serves unless the records have their own mass and charge.
    """

    def column(name: str) -> np.ndarray:
        return np.ascontiguousarray(fitted.layout.content(name).data)

    qop = column("qop")
    if "mass" in fitted.fields:
        own = {name: column(name) for name in ("mass", "charge")}
    else:
        own = mass_and_charge(qop, particle(hypothesis))
    with np.errstate(all="ignore"):
        if "theta" in fitted.fields:
            from ...kernels.physics.directions import directions

            phi, theta = column("phi"), column("theta")
            direction = tuple(directions(phi, theta).astype(qop.dtype, copy=False))
        else:
            tx, ty = column("tx"), column("ty")
            along_z = column("heading") / np.sqrt(1 + tx * tx + ty * ty)
            direction = tx * along_z, ty * along_z, along_z
        size = np.abs(qop) / np.where(own["charge"] == 0, 1, abs(own["charge"])).astype(qop.dtype)
        px, py, pz = (np.divide(part, size, out=part, where=part != 0) for part in direction)
    return {"px": px, "py": py, "pz": pz} | own
