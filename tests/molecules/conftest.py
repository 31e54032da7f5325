import numpy as np
import openmm
import pytest
import torch

from neuralfe.molecules import dichloroethane


@pytest.fixture
def molecule():
    return dichloroethane()


@pytest.fixture
def alanine_files(shared_data):
    return {kind: shared_data / "alanine-dipeptide" / f"alanine-dipeptide.{kind}" for kind in ("prmtop", "crd", "pdb")}


@pytest.fixture(scope="session")
def shaken():
    def configurations(molecule, paths=8, size=0.015):
        generator = torch.Generator().manual_seed(0)
        return molecule.positions + size * torch.randn(paths, molecule.atoms, 3, generator=generator)

    return configurations


@pytest.fixture(scope="session")
def reference():
    """Energies and forces from OpenMM's Reference platform."""

    def evaluate(system, x, **parameters):
        context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
        for name, value in parameters.items():
            context.setParameter(name, value)
        states = []
        for positions in x.detach().double().numpy():
            context.setPositions(positions)
            states.append(context.getState(getEnergy=True, getForces=True))
        energies = np.array([state.getPotentialEnergy()._value for state in states])
        return energies, np.array([state.getForces(asNumpy=True)._value for state in states])

    return evaluate


@pytest.fixture(scope="session")
def assert_agrees():
    def check(energy, x, expected, *lam, tolerance=1e-9):
        x = x.detach().requires_grad_()
        energies = energy(x, *lam)
        assert energies.dtype == x.dtype
        forces = -torch.autograd.grad(energies.sum(), x)[0]
        for found, exact in zip((energies.detach(), forces), expected, strict=True):
            np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance * abs(exact).max())

    return check
