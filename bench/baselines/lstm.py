"""A one-layer LSTM that reads a delay window and predicts the next row. It forecasts by feeding itself."""

import numpy as np
import torch
from torch import Tensor, nn

from bench.baselines.dmd import Forecaster
from bench.baselines.windows import windows

BATCH_SIZE = 128


class _Predictor(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(1, hidden, batch_first=True)
        self.head = nn.Linear(hidden, 1)

    def forward(self, window: Tensor) -> Tensor:
        return self.head(self.lstm(window[:, :, None])[0][:, -1])


def lstm_forecaster(training: np.ndarray, delay: int, hidden: int, seed: int, steps: int) -> Forecaster:
    centre, spread = training.mean(), training.std()

    def tensor(series: np.ndarray, span: int) -> Tensor:
        return torch.tensor(windows((series[:, None] - centre) / spread, span), dtype=torch.float32)

    torch.manual_seed(seed)
    predictor, known = _Predictor(hidden), tensor(training, delay + 1)
    optimiser = torch.optim.Adam(predictor.parameters(), betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-2, total_steps=steps, cycle_momentum=False)
    for _ in range(steps):
        batch = known[torch.randint(len(known), (BATCH_SIZE,))]
        optimiser.zero_grad()
        nn.functional.mse_loss(predictor(batch[:, :-1]), batch[:, -1:]).backward()
        optimiser.step()
        schedule.step()

    @torch.no_grad()
    def forecast(series: np.ndarray, horizon: int) -> np.ndarray:
        rows = tensor(series, delay)
        for _ in range(horizon):
            rows = torch.cat([rows, predictor(rows[:, -delay:])], dim=1)
        return np.vstack([np.full((delay - 1, horizon), np.nan), rows[:, delay:].numpy() * spread + centre])

    return forecast
