"""Chooses the channels that share a Koopman model: lively ones that move together."""

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import LIVELY

WIDEST = 64  # channels in one Koopman model. A wider stream gets several small ones.
GROUP_SIZE, MOST_GROUPS = 8, 16
_RELATED, _COPY = 0.3, 0.999  # correlations. A copy tells a forecast nothing new.
_LAG, _MOST_ROWS, _BLOCK = 4, 2_000, 512


def choose_groups(values: Floats, eligible: Bools) -> Ints:
    """(groups, size) columns of `values`, the most closely related group first. There is at least one."""
    if len(eligible) <= WIDEST:
        return np.flatnonzero(eligible)[None]
    values = values[-_MOST_ROWS:]
    liveliness = np.mean(np.abs(np.diff(values, axis=0)) > 0, axis=0) - ~eligible
    lively = np.flatnonzero(liveliness >= LIVELY)
    if len(lively) <= GROUP_SIZE:
        return lively[None] if len(lively) else np.array([[liveliness.argmax()]])
    moves = _moves(values[:, lively])
    blocks = np.array_split(moves, len(moves) // _BLOCK + 1)
    closeness = np.concatenate([_closeness(_relation(block, moves)) for block in blocks])
    shortlist = np.argsort(-closeness, kind="stable")[: 2 * GROUP_SIZE * MOST_GROUPS]
    relation, left = _relation(moves[shortlist], moves[shortlist]), np.arange(len(shortlist))
    groups: list[Ints] = []
    while len(left) >= GROUP_SIZE and len(groups) < MOST_GROUPS:
        among = relation[np.ix_(left, left)]
        seed = int(_closeness(among).argmax())
        if groups and among[seed].max() < _RELATED:
            break
        among[seed, seed] = np.inf
        chosen = np.argsort(-among[seed], kind="stable")[:GROUP_SIZE]
        groups.append(np.sort(lively[shortlist[left[chosen]]]))
        left = np.delete(left, chosen)
    return np.array(groups)


def _moves(values: Floats) -> Floats:
    """A unit vector for each channel. Levels would relate any two that wander, and one spike any two that share it."""
    moves = np.nan_to_num(values[_LAG:] - values[:-_LAG]).T
    limit = np.quantile(np.abs(moves), 0.95, axis=1, keepdims=True) + 1e-300
    moves = (moves / limit).clip(-1, 1)
    moves -= moves.mean(axis=1, keepdims=True)
    return np.asarray(moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300))


def _relation(some: Floats, moves: Floats) -> Floats:
    relation = np.abs(some @ moves.T)
    return np.where(relation > _COPY, 0, relation)


def _closeness(relation: Floats) -> Floats:
    """Of each channel to those that would make its group."""
    return np.asarray(np.partition(relation, 1 - GROUP_SIZE, axis=1)[:, 1 - GROUP_SIZE :].sum(axis=1))
