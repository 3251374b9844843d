"""The dynamical systems of the paper, with the settings of its appendix."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import RK45, solve_ivp

from bench.forecasting import Parts

Field = Callable[[float, np.ndarray], Sequence]
LAMBDA, MU = 0.9, 0.5
FIXED_POINT_EIGENVALUES = np.array([1, LAMBDA, LAMBDA**2, MU])
CYCLE_STEP = 0.1
DUFFING_STEP = 0.25
WELLS = np.array([[-1.0, 0.0], [1.0, 0.0]])


def fixed_point(noise: float, seed: int) -> list[np.ndarray]:
    """Four episodes of 30 rows. The paper lists (−5, 5) twice; the fourth corner is meant."""
    states = [np.array([[5.0, 5.0], [-5.0, 5.0], [5.0, -5.0], [-5.0, -5.0]])]
    while len(states) < 30:
        x1, x2 = states[-1].T
        states.append(np.column_stack([LAMBDA * x1, MU * x2 + (LAMBDA**2 - MU) * x1**2]))
    episodes = np.stack(states, axis=1)
    return list(episodes + noise * np.random.default_rng(seed).standard_normal(episodes.shape))


def fitzhugh_nagumo() -> np.ndarray:
    """2,000 rows. The paper prints the cubic term without its minus sign, which has no limit cycle."""

    def field(_: float, x: np.ndarray) -> Sequence:
        return [x[0] - x[0] ** 3 / 3 - x[1] + 0.8, 0.08 * (x[0] - 0.8 * x[1] + 0.7)]

    return _sampled(field, np.array([1.0, 1.6]), CYCLE_STEP * np.arange(2000))


def angular_frequency(channel: np.ndarray, step: float) -> float:
    """Measured from the upward crossings of the mean."""
    centred = channel - channel.mean()
    rows = np.flatnonzero((centred[:-1] < 0) & (centred[1:] >= 0))
    crossings = rows + centred[rows] / (centred[rows] - centred[rows + 1])
    return float(2 * np.pi / (step * np.median(np.diff(crossings))))


def duffing(episodes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Episodes (episodes, 11, 2), and for each the index in WELLS of the equilibrium at which it ends."""

    def field(_: float, state: np.ndarray) -> Sequence:
        x, speed = state.reshape(2, -1)
        return np.r_[speed, -0.5 * speed + x - x**3]

    starts = np.random.default_rng(seed).uniform(-2, 2, 2 * episodes)
    states = _sampled(field, starts, np.r_[DUFFING_STEP * np.arange(11), 60.0]).reshape(12, 2, episodes)
    return np.ascontiguousarray(states[:-1].transpose(2, 0, 1)), (states[-1, 0] > 0).astype(int)


def lorenz_x() -> Parts:
    def field(_: float, x: np.ndarray) -> Sequence:
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return _solver_steps(field, [0.0, 1.0, 1.05])


def rossler_x() -> Parts:
    def field(_: float, x: np.ndarray) -> Sequence:
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)]

    return _solver_steps(field, [1.0, 1.0, 0.0])


def _sampled(field: Field, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    solution = solve_ivp(field, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11)
    return np.ascontiguousarray(solution.y.T)


def _solver_steps(field: Field, start: list[float]) -> Parts:
    """25,000 values of x, four to each adaptive Dormand–Prince step: unevenly spaced, like the authors' series."""
    solver, values = RK45(field, 0, start, np.inf, rtol=3e-7, atol=3e-7), []
    while len(values) < 25_000:
        solver.step()
        values.extend(solver.dense_output()(np.linspace(solver.t_old, solver.t, 4, endpoint=False))[0])
    training, validation, test = np.split(np.array(values), [10_000, 15_000])
    return training, validation, test
