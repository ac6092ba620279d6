"""The process in which Geant4 follows the muons of iron_sample.py. It shares no code with the fit.

Its one argument is the folder that holds request.npz and gets crossings.npy. Units are Geant4's: mm, MeV and ns.
Muons have the standard electromagnetic physics. They do not decay or hit nuclei, and what they knock out is not
followed, so Geant4 needs none of its data sets.
"""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geant4_pybind as g4
import numpy as np

READOUT = 0.01  # mm of air above a readout plane, in which a muon is noticed
SAGITTA = 0.05  # mm by which a chord may miss the curved path
Request = Mapping[str, np.ndarray]


class MappedField(g4.G4MagneticField):
    """Bilinear in x and y. Vectors are complex numbers in plain lists, since this is called millions of times."""

    def __init__(self, x: np.ndarray, y: np.ndarray, tesla: np.ndarray) -> None:
        super().__init__()
        self.corner, self.cell = (float(x[0]), float(y[0])), float(x[1] - x[0])
        self.nodes = np.pad(tesla * g4.tesla, (0, 1), "edge").tolist()
        self.last = len(x) - 1, len(y) - 1

    def along(self, axis: int, point: Any) -> tuple[int, float]:
        """The node below the point, and the share of the way to the next."""
        cells = min(max((point[axis] - self.corner[axis]) / self.cell, 0), self.last[axis])
        return int(cells), cells % 1

    def GetFieldValue(self, point: Any, field: Any) -> None:
        (i, across), (j, up) = self.along(0, point), self.along(1, point)
        west, east = self.nodes[i], self.nodes[i + 1]
        south = west[j] + across * (east[j] - west[j])
        north = west[j + 1] + across * (east[j + 1] - west[j + 1])
        vector = south + up * (north - south)
        field[0], field[1], field[2] = vector.real, vector.imag, 0.0


class Recorder(g4.G4VSensitiveDetector):
    """Keeps a row for each crossing: the muon's number, position, momentum and time. One that comes back down ends."""

    def __init__(self) -> None:
        super().__init__("readout")
        self.rows: list[tuple[float, ...]] = []

    def ProcessHits(self, step: Any, _: Any) -> bool:
        entry = step.GetPreStepPoint()
        position, momentum = entry.GetPosition(), entry.GetMomentum()
        if momentum.z <= 0:
            step.GetTrack().SetTrackStatus(g4.fStopAndKill)
        elif entry.GetStepStatus() == g4.fGeomBoundary:
            vectors = position.x, position.y, position.z, momentum.x, momentum.y, momentum.z
            muon = g4.G4RunManager.GetRunManager().GetCurrentEvent().GetEventID()
            self.rows.append((muon, *vectors, entry.GetGlobalTime()))
        return True


class Calorimeter(g4.G4VUserDetectorConstruction):
    def __init__(self, request: Request) -> None:
        super().__init__()
        self.request, self.recorder = request, Recorder()
        self.field = MappedField(request["x"], request["y"], request["field"])

    def layer(self, name: str, thickness: float, material: str) -> Any:
        solid = g4.G4Box(name, *self.request["half_size"], thickness / 2)
        return g4.G4LogicalVolume(solid, g4.G4NistManager.Instance().FindOrBuildMaterial(material), name)

    def Construct(self) -> Any:
        plates, thickness = self.request["plates"], float(self.request["thickness"])
        hall = self.layer("hall", 2 * (abs(plates).max() + thickness), "G4_AIR")
        self.plate, self.readout = self.layer("plate", thickness, "G4_Fe"), self.layer("readout", READOUT, "G4_AIR")
        for volume, heights in (self.plate, plates), (self.readout, self.request["planes"] + READOUT / 2):
            for copy, z in enumerate(heights):
                g4.G4PVPlacement(None, g4.G4ThreeVector(0, 0, z), volume, volume.GetName(), hall, False, copy)
        return g4.G4PVPlacement(None, g4.G4ThreeVector(), hall, "hall", None, False, 0)

    def ConstructSDandField(self) -> None:
        self.magnet = g4.G4FieldManager(self.field)
        self.magnet.CreateChordFinder(self.field)
        self.magnet.GetChordFinder().SetDeltaChord(SAGITTA)
        self.plate.SetFieldManager(self.magnet, True)
        self.SetSensitiveDetector(self.readout, self.recorder)


class Source(g4.G4VUserPrimaryGeneratorAction):
    """Event i is muon i of the request."""

    def __init__(self, request: Request) -> None:
        super().__init__()
        self.muons = zip(*(request[name].tolist() for name in ("charge", "vertex", "momentum")), strict=True)

    def GeneratePrimaries(self, event: Any) -> None:
        charge, place, momentum = next(self.muons)
        gun = g4.G4ParticleGun(g4.G4ParticleTable.GetParticleTable().FindParticle(-13 * charge))
        gun.SetParticlePosition(g4.G4ThreeVector(*place))
        gun.SetParticleMomentum(g4.G4ThreeVector(*momentum))
        gun.GeneratePrimaryVertex(event)


class NoSecondaries(g4.G4UserStackingAction):
    def ClassifyNewTrack(self, track: Any) -> Any:
        return g4.fKill if track.GetParentID() else g4.fUrgent


def strip_other_particles() -> None:
    """Leave them only their first process, transport, before the others ask for data sets to build their tables."""
    table = g4.G4ParticleTable.GetParticleTable()
    for particle in map(table.GetParticle, range(table.entries())):
        processes = particle.GetProcessManager()
        while processes and abs(particle.GetPDGEncoding()) != 13 and processes.GetProcessListLength() > 1:
            processes.RemoveProcess(processes.GetProcessListLength() - 1)


def main(folder: Path) -> None:
    request = dict(np.load(folder / "request.npz"))
    manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.Serial)
    g4.G4Random.setTheSeed(int(request["seed"]))
    calorimeter, physics = Calorimeter(request), g4.G4VModularPhysicsList()
    physics.RegisterPhysics(g4.G4EmStandardPhysics())
    for part in calorimeter, physics:
        manager.SetUserInitialization(part)
    for action in Source(request), NoSecondaries():
        manager.SetUserAction(action)
    manager.Initialize()
    strip_other_particles()
    manager.BeamOn(len(request["charge"]))
    np.save(folder / "crossings.npy", np.reshape(calorimeter.recorder.rows, (-1, 8)))
    os._exit(0)  # Geant4's own clearing up can crash


if __name__ == "__main__":
    main(Path(sys.argv[1]))
