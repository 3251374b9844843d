import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import lkis_stream
from bench import synthetic
from lkis_stream.koopman.windows import delay_windows
from lkis_stream.training.fitting import paper
from lkis_stream.training.fitting.descent import CHECKS, PATIENCE, descend
from lkis_stream.training.fitting.losses import rss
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


def test_descent_stops_early_and_returns_to_the_best_held_out_point():
    network, reports = torch.nn.Linear(1, 1, bias=False), []
    torch.nn.init.zeros_(network.weight)
    descend(
        network,
        lambda rows: (network.weight - 5).square().sum(),
        lambda: (network.weight - 0.5).square().sum(),
        np.arange(10),
        steps=10 * CHECKS,
        batch_size=5,
        learning_rate=0.01,
        random=np.random.default_rng(0),
        progress=reports.append,
    )
    assert network.weight.item() == pytest.approx(0.5, abs=0.06)
    assert PATIENCE < len(reports) < CHECKS / 2
