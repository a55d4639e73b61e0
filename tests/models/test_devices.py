import pytest
import torch
from botorch.sampling import IIDNormalSampler

import gpytorch_brownian as gb
from benchmarks import large_data
from tests.support import MODELS, close, data, data_for, surface, tensor, uniform

pytestmark = pytest.mark.filterwarnings("ignore:The fitted delta")
EVERY = pytest.mark.parametrize("name", MODELS)


def use(name, X, Y, test_X):
    model = MODELS[name](X, Y).fit(2, max_iter=10)
    model.compute_custom_loss().sum().backward()
    conditioned = model.condition_on_observations(test_X[:1], Y[:1]).subset_output([1])
    posterior = conditioned.posterior(test_X, observation_noise=True)
    assert "nugget" in model.summary()
    return [posterior.mean, posterior.covariance_matrix, model.loo().mean, model.rc_value(test_X)]


def two_output_data(name):
    X, Y = data_for(name)
    return X, torch.cat([Y, Y**2], dim=-1), uniform(4, 2, seed=1)


@EVERY
def test_nothing_is_made_on_the_default_device(name):
    inputs = two_output_data(name)
    with torch.device("meta"):
        found = use(name, *inputs)
    for actual, expected in zip(found, use(name, *inputs), strict=True):
        close(actual, expected, 1e-12)


def test_workflows_make_nothing_on_the_default_device(tmp_path):
    (X, Y), bounds = data(), tensor([[0.0, 0.0], [1.0, 1.0]])
    with torch.device("meta"):
        model = gb.select_order(X, Y, method="monte_carlo", num_folds=2).model
        gb.save(model, tmp_path / "model.pt")
        found = [
            gb.load(tmp_path / "model.pt").posterior(X).mean,
            gb.pareto_curve(model, X.mean(0)).mse,
            gb.relative_deviation(model, X, 0.1, 3),
            gb.sequential_design(surface, bounds, 7, "expected_improvement").Y,
        ]
    assert all(t.device.type == "cpu" and t.isfinite().all() for t in found)


@EVERY
def test_a_model_follows_to(name):
    model = MODELS[name](*data_for(name)).fit(1)
    expected = model.posterior(uniform(4, 2, seed=1)).mean
    close(model.to(torch.float32).posterior(uniform(4, 2, seed=1)).mean, expected, 1e-4)
    assert model.loo().mean.dtype == model.train_X.dtype == torch.float32
    model.to("meta")
    assert all(t.is_meta for t in (model.train_X, *model.parameters(), *model.buffers()))


@EVERY
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(name):
    inputs = two_output_data(name)
    for actual, expected in zip(
        use(name, *(t.cuda() for t in inputs)), use(name, *inputs), strict=True
    ):
        assert actual.is_cuda
        close(actual, expected, 1e-3)
    moved = MODELS[name](*inputs[:2]).fit(1).to("cuda")
    assert moved.fantasize(inputs[2].cuda(), IIDNormalSampler(torch.Size([2]))).train_Y.is_cuda


def test_variational_training_agrees_across_two_processes():
    settings = 2000, 150, torch.device("cpu")
    alone, truth = large_data.train(*settings), large_data.flow(large_data.halton(large_data.CUBE))
    assert (alone[0, :, 0] - truth).square().mean().sqrt() < 0.25 * truth.std()
    close(large_data.train_on_two(*settings), alone, 1e-6)
