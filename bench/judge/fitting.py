"""Fits the judge's network to examples.

Its weights on the evidence are never negative, so a rarer or larger deviation is never less of a fault. That is what
carries it over to sources and kinds of fault that it has not seen.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bench.judge.examples import HOLDS, OPENS, Examples
from bench.judge.weighting import weighted
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive.evidence import FREE_INPUTS, INPUTS, OVER_RECORD
from lkis_stream.koopman.network import Layer, Network, linear

SEED = 0
HIDDEN = (64, 16)
PASSES, STEPS, BATCH = 48, 250, 384  # each pass draws its batches by the mistakes that are left
LEARNING_RATE, WEIGHT_DECAY = 0.008, 0.05
DROPOUT = 0.15, 0.02  # of the inputs; real examples, which are few enough to be learned by heart, and generated
MARGIN = 0.5  # by which a generated example must be right, so that its other variants are too
HOPELESS = 3.0, 8.0  # the logit of a mistake from which its label is more likely wrong than the judge; real, generated


def first_judge() -> Network:
    """A crude one, to gather the first examples: the sum of all that nears its record."""
    weight = np.zeros((INPUTS, SIGNAL_COUNT))
    weight[OVER_RECORD : OVER_RECORD + SIGNAL_COUNT] = np.eye(SIGNAL_COUNT)
    hidden = Layer(weight, np.full(SIGNAL_COUNT, 0.3), np.zeros(SIGNAL_COUNT))
    return Network((hidden, linear(np.ones((SIGNAL_COUNT, 2)), np.array([-10.0, -8.0]))))


class _Judge:
    """Half of its units bend upwards and fire on any strong evidence. The others bend down and need all of theirs."""

    def __init__(self) -> None:
        sizes = (INPUTS, *HIDDEN, 2)
        self.weights = [(torch.rand(size) ** 8 * 18 / size[0]).requires_grad_() for size in pairwise(sizes)]
        self.biases = [(0.5 * torch.randn(size)).requires_grad_() for size in sizes[1:]]
        self._bends = [1 - 2 * (torch.arange(size) % 2) for size in HIDDEN]

    def __call__(self, layer: Tensor) -> Tensor:
        for weight, bias, bend in zip(self.weights, self.biases, self._bends, strict=False):
            layer = bend * functional.relu(bend * (layer @ weight + bias))
        return layer @ self.weights[-1] + self.biases[-1]

    @torch.no_grad()
    def keep_rising(self) -> None:
        for weight in (self.weights[0][:-FREE_INPUTS], *self.weights[1:]):
            weight.clamp_(min=0)

    def network(self, centre: np.ndarray, seen: np.ndarray) -> Network:
        """The same function of plain evidence. A unit that bends down is a rectifier with both signs turned."""
        weights, biases = ([each.detach().double().numpy() for each in part] for part in (self.weights, self.biases))
        biases[0] = biases[0] - (centre * seen) @ weights[0]
        layers, before = [], seen
        for weight, bias, bend in zip(weights, biases, map(Tensor.numpy, self._bends), strict=False):
            layers.append(Layer(before[:, None] * weight * bend, bias * bend, np.zeros(len(bend))))
            before = bend
        return Network((*layers, linear(before[:, None] * weights[-1], biases[-1])))


def fit(sources: Mapping[str, Sequence[Examples]], rounds: int, unseen: Sequence[int] = ()) -> Network:
    """The `unseen` inputs get no weight."""
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    examples, is_generated = weighted(sources, rounds, SEED)
    output, is_fault, weight, is_generated = map(torch.tensor, (*examples[1:], is_generated))
    evidence, seen = torch.tensor(examples.evidence).float(), torch.ones(INPUTS)
    centre, seen[list(unseen)] = evidence[~is_fault, 0].mean(0), 0
    evidence.sub_(centre).mul_(seen)
    masks = torch.stack([(torch.rand(4_096, 1, INPUTS) > share) / (1 - share) for share in DROPOUT])

    def wrongness(drawn: Tensor, inputs: Tensor) -> Tensor:
        """The logit of a mistake. Either output keeps an incident open, so both must fall when its fault is over."""
        logits = judge(inputs).amax(1)
        holds = torch.where(is_fault[drawn], logits[:, HOLDS], logits.amax(1))
        logit = torch.where(output[drawn] == OPENS, logits[:, OPENS], holds)
        return torch.where(is_fault[drawn], -logit, logit) + MARGIN * is_generated[drawn]

    judge, hopeless = _Judge(), torch.tensor(HOPELESS)[is_generated.long()]
    groups = [{"params": judge.weights}, {"params": judge.biases, "weight_decay": 0, "lr": 3 * LEARNING_RATE}]
    optimiser = torch.optim.AdamW(groups, LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, PASSES * STEPS)
    for _ in range(PASSES):
        # Most examples are soon right and teach nothing. The others are drawn more often, and count for less each time.
        with torch.no_grad():
            everything = torch.arange(len(weight)).split(8_192)
            wrong = torch.cat([wrongness(part, evidence[part]) for part in everything])
            interest = (wrong + 1).sigmoid() * (hopeless + 1 - wrong).sigmoid() + 0.02
        usual = float(weight @ interest.double() / weight.sum())
        for drawn in torch.multinomial(weight * interest, STEPS * BATCH, replacement=True).split(BATCH):
            inputs = evidence[drawn] * masks[is_generated[drawn].long(), torch.randint(masks.shape[1], drawn.shape)]
            wrong = wrongness(drawn, inputs)
            losses = functional.softplus(wrong) - functional.softplus(wrong - hopeless[drawn])
            optimiser.zero_grad()
            (losses * usual / interest[drawn]).mean().backward()
            optimiser.step()
            schedule.step()
            judge.keep_rising()
    return judge.network(centre.double().numpy(), seen.double().numpy())
