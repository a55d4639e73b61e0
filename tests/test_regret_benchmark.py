import pytest
import torch

from benchmarks import regret


def test_the_optimiser_finds_a_maximum_on_a_face():
    bounds = torch.tensor([[-5.0, 0.0, 1.0], [10.0, 15.0, 2.0]], dtype=torch.float64)
    peak, width = bounds.new_tensor([2.0, 18.0, 1.3]), bounds[1] - bounds[0]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        found = regret.maximise(
            lambda X: -((X - peak) / width).square().sum((-1, -2)), bounds, bounds[0]
        )
    assert ((found - peak.clamp(*bounds)) / width).abs().max() < 5e-3


@pytest.mark.parametrize("model", regret.MODELS)
def test_a_search_is_kept_and_scored_without_its_noise(model, tmp_path):
    f, path, made = regret.PROBLEMS["Branin-2, noisy"], tmp_path / "runs" / "0.json", []

    def find():
        made.append(regret.search(f, regret.MODELS[model], seed=0, steps=2, refit=2))
        return made[-1]

    first, second = regret.regret(f, path, find), regret.regret(f, path, find)
    (X,) = made
    assert X.shape == (8, 2)
    assert first == second == pytest.approx(f.evaluate_true(X).min().item() - 0.397887)


def test_the_report_gives_ratios_of_medians():
    found = {
        name: {"SingleTaskGP": [1.0, 2.0, 9.0], "Ours": [0.1, middle, 10.0]}
        for name, middle in (("a", 1.0), ("b", 8.0), ("c", 1.5))
    }
    assert regret.report(found).splitlines()[2:] == [
        "| a | 2 | 0.5 | 2 |",
        "| b | 2 | 4 | 1 |",
        "| c | 2 | 0.75 | 2 |",
        "| Median |  | 0.75 |  |",
        "| Worst |  | 4 |  |",
    ]
