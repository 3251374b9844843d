import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import lkis_stream
from bench import synthetic
from lkis_stream.koopman.network import Network
from lkis_stream.koopman.windows import delay_windows
from lkis_stream.training.fitting import paper
from lkis_stream.training.fitting.descent import CHECKS, descend
from lkis_stream.training.fitting.losses import rss
from lkis_stream.training.fitting.networks import TorchTrainee, freeze, perceptron
from lkis_stream.training.fitting.objective import MAX_LOG_SPREAD, RIDGE, TAIL, Objective
from lkis_stream.training.fitting.perceptron import Optimiser, Perceptron
from lkis_stream.training.fitting.smorms3 import Smorms3
from lkis_stream.training.options import TrainOptions


def train_paper(monkeypatch, values, **options):
    """The model, and the torch network that it was frozen from."""
    networks, build = [], paper.Lkis
    monkeypatch.setattr(paper, "Lkis", lambda *arguments: networks.append(build(*arguments)) or networks[-1])
    model = lkis_stream.train(values, preset="paper", **options)
    monkeypatch.undo()
    return model, networks[0]


def test_the_engine_matches_the_torch_model(monkeypatch):
    values = synthetic.coupled_channels(1_000, 0, channels=2)
    model, network = train_paper(monkeypatch, values, delay=4, observables=6, epochs=60)
    spectrum, result = model.dynamics.spectrum, model.detect(values, horizon=3)
    with torch.no_grad():
        observables = network(torch.tensor(delay_windows(values / model.scale, 4)[1:], dtype=torch.float32))
        third = network.h(observables @ torch.tensor(spectrum.propagator(3), dtype=torch.float32))
    assert_allclose(result.phi[4:], np.abs(observables.numpy() @ spectrum.left[:, 0].conj()), atol=1e-4)
    assert_allclose(result.forecast[4:, 2] / model.scale, third.numpy(), atol=1e-4)


def test_l1_makes_the_embedder_sparse_and_a_single_delay_has_none(monkeypatch):
    values = synthetic.noisy_periodic(1_000, 0)
    plain, sparse = (train_paper(monkeypatch, values, epochs=100, l1=l1)[1].embedder.weight for l1 in (0, 0.01))
    assert (sparse.abs() < 0.01).float().mean() > 0.5 > (plain.abs() < 0.01).float().mean()
    assert isinstance(paper.Lkis(3, 1, TrainOptions()).embedder, torch.nn.Identity)


def test_rss_and_its_gradient_equal_those_through_the_pseudo_inverse():
    torch.manual_seed(0)
    before, after = (torch.randn(30, 4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    ours, plain = rss(before, after), (after - before @ torch.linalg.pinv(before) @ after).square().sum() / 30
    assert ours.item() == pytest.approx(plain.item())
    for gradients in zip(*(torch.autograd.grad(loss, [before, after]) for loss in (ours, plain)), strict=True):
        assert_allclose(*gradients, atol=1e-6)


def test_rss_stays_finite_where_observables_collapse():
    before = torch.ones(30, 4, requires_grad=True)
    loss = rss(before, 2 * before)
    assert loss.item() < 1e-6 and torch.autograd.grad(loss, before)[0].isfinite().all()


@pytest.mark.parametrize(("alpha", "l1"), [(100.0, 0.0), (0.01, 0.0), (1.0, 0.01)])
def test_the_written_out_gradient_and_frozen_layers_equal_torchs(alpha, l1):
    random = np.random.default_rng(0)
    now, following, targets = (random.normal(size=(80, width)).astype(np.float32) for width in (5, 5, 3))
    weights, rows, ours = np.float32([[1], [0.4], [0.4]]), np.arange(10, 70), Perceptron(5, 7, 4, 6, random)
    ours.parameters += random.normal(0, 0.4, len(ours.parameters))
    ours.head[-1, -1] = MAX_LOG_SPREAD  # so that some spreads are clipped
    theirs = perceptron(5, 7, 4, 6)
    units = [[theirs[at].weight, theirs[at + 1].weight, theirs[at + 1].bias, theirs[at + 2].weight] for at in (0, 3)]
    layers = [*units, [theirs[6].weight, theirs[6].bias]]
    values = [[layer.weight, layer.gain, layer.shift, layer.slope] for layer in (ours.first, ours.second)]
    for parameters, arrays in zip(layers, [*values, np.split(ours.head, [-1], axis=1)], strict=True):
        for parameter, array in zip(parameters, arrays, strict=True):
            parameter.data = torch.tensor(array).reshape(parameter.shape)
    theirs[0].bias.data[:] = theirs[3].bias.data[:] = 0  # batch norm takes them out again

    def forecast_loss(prediction, rows):
        mean, log_spread = prediction.chunk(2, dim=1)
        log_spread = log_spread.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)
        error = (torch.tensor(targets[rows]) - mean) / log_spread.exp()
        return ((log_spread + (TAIL + 1) / 2 * torch.log1p(error**2 / TAIL)) * torch.tensor(weights.T)).mean()

    before, after = theirs[:-1](torch.tensor(np.vstack([now[rows], following[rows]]))).chunk(2)
    observables = torch.column_stack([torch.tensor(now[rows]), before, torch.ones(len(rows))])
    loss = rss(observables, after, RIDGE) / after.var(dim=0).sum() + alpha * forecast_loss(theirs[6](before), rows)
    (loss + l1 * theirs[0].weight.abs().sum()).backward()
    expected = torch.cat([torch.column_stack([part.grad for part in layer]).ravel() for layer in layers])

    objective = Objective(ours, now, following, targets, weights, np.arange(10), alpha, l1)
    objective.step(rows, learning_rate=0.0)
    assert_allclose(ours.gradient, expected, rtol=1e-3, atol=1e-4 * expected.abs().max().item())
    assert_allclose(Network(ours.frozen())(now), freeze(theirs)(now), atol=1e-4)
    held_out = forecast_loss(theirs.eval()(torch.tensor(now[:10])), np.arange(10))
    assert objective.held_out_loss() == pytest.approx(held_out.item(), rel=1e-4)


def test_both_optimisers_take_the_same_steps_and_skip_a_gradient_that_is_not_finite():
    gradients = np.random.default_rng(0).normal(0.5, 1, (30, 6)).astype(np.float32)
    gradients[7, 2] = np.inf
    ours, theirs = np.zeros(6, np.float32), torch.nn.Parameter(torch.zeros(6))
    one, other = Optimiser(ours), Smorms3([theirs])
    for gradient in gradients:
        one.descend(gradient, 0.1)
        other.descend(theirs @ torch.tensor(gradient), 0.1)
    assert_allclose(ours, theirs.detach(), atol=1e-5, equal_nan=False)


def test_descent_stops_early_and_returns_to_the_best_held_out_point():
    network, reports = torch.nn.Linear(1, 1, bias=False), []
    torch.nn.init.zeros_(network.weight)
    descend(
        TorchTrainee(network, lambda rows: (network.weight - (5 if len(rows) else 0.5)).square().sum(), np.arange(0)),
        np.arange(10),
        steps=10 * CHECKS,
        patience=10,
        batch_size=5,
        learning_rate=0.01,
        random=np.random.default_rng(0),
        progress=reports.append,
    )
    assert network.weight.item() == pytest.approx(0.5, abs=0.06)
    assert 10 < len(reports) < CHECKS / 2
