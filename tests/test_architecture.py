"""The worked example of docs/architecture.md."""

import math
import runpy
from pathlib import Path

from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog.coupled_physics import AngleChain
from neuralfe.models.registry import MODELS

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "own_model.py"


def test_a_model_that_is_added_as_the_example_shows_is_chosen_saved_and_loaded(short_training, monkeypatch, tmp_path):
    short_training(60)
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))
    before = list(MODELS)
    try:
        names = runpy.run_path(str(EXAMPLE))
        assert "(Cauchy)" in names["result"].method
        assert_right(names["result"], -2 * math.log(math.pi), cap=0.001)
        names["result"].sampler.save(tmp_path)
        assert "Cauchy" in nfe.load(tmp_path, names["state"]).description
        MODELS[1:] = []
        angles = AngleChain(length=2, coupling=0.0, field=1.0)
        assert_right(nfe.free_energy(angles.state(), seed=0), -angles.log_z, cap=0.002)
    finally:
        MODELS[:] = before
