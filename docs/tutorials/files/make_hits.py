"""Simulate muons in tracker.gdml with Geant4, and write the ntuple hits.root: python make_hits.py [MUONS]

The muons have Geant4's standard electromagnetic physics. What they knock out or radiate is not followed, so Geant4's
data sets are not needed. The shipped hits.root is from Geant4 11.4.1, as geant4-pybind 0.1.3 has it.
"""

import math
import os
import random
import sys
import tempfile
from pathlib import Path
from typing import Any

NO_DATA = tempfile.TemporaryDirectory()
Path(NO_DATA.name, "ENSDFSTATE.dat").touch()  # Geant4 insists on a table of nuclides, but takes an empty one
for variable in "GEANT4_DATA_DIR", "G4ENSDFSTATEDATA", "G4LEDATA", "G4LEVELGAMMADATA", "G4PARTICLEXSDATA":
    os.environ[variable] = NO_DATA.name

import geant4_pybind as g4  # noqa: E402  (it reads those variables on import)

FIELD = 2 * g4.tesla
PT_RANGE, ETA_MAX, VERTEX_SIGMA_Z = (0.5 * g4.GeV, 20 * g4.GeV), 1.0, 20 * g4.mm
INTEGERS, FLOATS = ("event", "layer", "pdg"), ("x", "y", "z", "MomX", "MomY", "MomZ", "VtxZ")


class Tracker(g4.G4VUserDetectorConstruction):
    def Construct(self) -> Any:
        self.gdml = g4.G4GDMLParser()
        self.gdml.Read(str(Path(__file__).with_name("tracker.gdml")), False)
        return self.gdml.GetWorldVolume()

    def ConstructSDandField(self) -> None:
        self.solenoid = g4.G4UniformMagField(g4.G4ThreeVector(0, 0, FIELD))
        fields = g4.G4TransportationManager.GetTransportationManager().GetFieldManager()
        fields.SetDetectorField(self.solenoid)
        fields.CreateChordFinder(self.solenoid)
        fields.SetAccuraciesWithDeltaOneStep(0.1 * g4.um)  # the default, 10 um, is as large as a hit's error
        fields.SetMinimumEpsilonStep(1e-7)
        fields.SetMaximumEpsilonStep(1e-6)


class MuonGun(g4.G4VUserPrimaryGeneratorAction):
    """One muon an event, flat in log pT, eta and phi. `truth` has the last one's columns."""

    def GeneratePrimaries(self, event: Any) -> None:
        pt = math.exp(random.uniform(*map(math.log, PT_RANGE)))
        phi, eta = random.uniform(-math.pi, math.pi), random.uniform(-ETA_MAX, ETA_MAX)
        momentum = pt * math.cos(phi), pt * math.sin(phi), pt * math.sinh(eta)
        pdg, z = random.choice((13, -13)), random.gauss(0, VERTEX_SIGMA_Z)
        gun = g4.G4ParticleGun(g4.G4ParticleTable.GetParticleTable().FindParticle(pdg))
        mass = gun.GetParticleDefinition().GetPDGMass()
        gun.SetParticlePosition(g4.G4ThreeVector(0, 0, z))
        gun.SetParticleMomentumDirection(g4.G4ThreeVector(*momentum).unit())
        gun.SetParticleEnergy(math.hypot(*momentum, mass) - mass)
        gun.GeneratePrimaryVertex(event)
        self.truth = {"event": event.GetEventID(), "pdg": pdg, "VtxZ": z}
        self.truth |= zip(("MomX", "MomY", "MomZ"), momentum, strict=True)


class DropSecondaries(g4.G4UserStackingAction):
    def ClassifyNewTrack(self, track: Any) -> Any:
        return g4.fKill if track.GetParentID() else g4.fUrgent


class Readout(g4.G4UserSteppingAction):
    """A row for each crossing of a barrel, midway between where the muon enters and leaves."""

    def __init__(self, gun: MuonGun, ntuple: Any) -> None:
        super().__init__()
        self.gun, self.ntuple = gun, ntuple

    def UserSteppingAction(self, step: Any) -> None:
        before, after = step.GetPreStepPoint(), step.GetPostStepPoint()
        layer = before.GetTouchable().GetCopyNumber()  # only the barrels have one
        if layer and before.GetStepStatus() == g4.fGeomBoundary:
            self.entered = g4.G4ThreeVector(before.GetPosition())
        if layer and after.GetStepStatus() == g4.fGeomBoundary:
            middle = (self.entered + after.GetPosition()) * 0.5
            row = self.gun.truth | {"layer": layer, "x": middle.x, "y": middle.y, "z": middle.z}
            for column, name in enumerate(INTEGERS + FLOATS):
                fill = self.ntuple.FillNtupleIColumn if name in INTEGERS else self.ntuple.FillNtupleFColumn
                fill(column, row[name])
            self.ntuple.AddNtupleRow()


def open_ntuple(path: str) -> Any:
    ntuple = g4.G4RootAnalysisManager.Instance()
    ntuple.OpenFile(path)
    ntuple.CreateNtuple("hits", "A row for each hit, in mm and MeV")
    for name in INTEGERS + FLOATS:
        (ntuple.CreateNtupleIColumn if name in INTEGERS else ntuple.CreateNtupleFColumn)(name)
    ntuple.FinishNtuple()
    return ntuple


def keep_only_muon_physics() -> None:
    """The other particles' processes would load data sets. GenericIon's must stay, or Geant4 does not start."""
    table = g4.G4ParticleTable.GetParticleTable()
    for index in range(table.entries()):
        particle = table.GetParticle(index)
        processes = particle.GetProcessManager()
        if processes and particle.GetParticleName() not in ("mu-", "mu+", "GenericIon"):
            while processes.GetProcessListLength() > 1:  # the first is transport
                processes.RemoveProcess(1)


def main(muons: int = 1500) -> None:
    random.seed(1)
    g4.G4Random.setTheSeed(1)
    run = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.Serial)
    physics = g4.G4VModularPhysicsList()
    physics.RegisterPhysics(g4.G4EmStandardPhysics())
    for part in Tracker(), physics:
        run.SetUserInitialization(part)
    gun, ntuple = MuonGun(), open_ntuple("hits.root")
    for action in gun, DropSecondaries(), Readout(gun, ntuple):
        run.SetUserAction(action)
    run.Initialize()
    keep_only_muon_physics()
    run.BeamOn(muons)
    ntuple.Write()
    ntuple.CloseFile()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
