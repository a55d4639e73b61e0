"""Write one saved file of each model, for a new format: python -m tests.saving.make_fixtures DIR

The files of an earlier format are never written again: every release must open them.
"""

import json
import sys
from pathlib import Path

import torch

import gpytorch_brownian as gb
from tests.support import MODELS, data_for, uniform

TEST_X = uniform(4, 2, seed=9)

if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for name, make in MODELS.items():
        model = make(*data_for(name)).fit()
        gb.save(model, folder / f"{name}.pt")
        torch.save(model.state_dict(), folder / f"{name}.state.pt")
        posterior = model.posterior(TEST_X, observation_noise=True)
        expected[name] = [posterior.mean.tolist(), posterior.variance.tolist()]
    (folder / "expected.json").write_text(json.dumps({"X": TEST_X.tolist(), **expected}) + "\n")
