"""The RSS loss of LKIS: how badly the best linear map explains one step of the observables."""

import torch
from torch import Tensor

# Relative to the mean squared observable. It keeps the solve defined where observables are collinear.
RIDGE = 1e-8


def least_squares(inputs: Tensor, targets: Tensor, ridge: float = RIDGE) -> Tensor:
    """The matrix that best maps rows of `inputs` to rows of `targets`; differentiable, and stable at any rank.

    The gradient of an SVD pseudo-inverse blows up at repeated singular values; ridge normal equations in double
    precision have no such points.
    """
    wide = inputs.double()
    gram = wide.T @ wide
    damping = ridge * gram.diagonal().mean().detach() + 1e-30
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_ex(gram + damping * identity, wide.T @ targets.double()).result.to(inputs.dtype)


def rss(before: Tensor, after: Tensor, ridge: float = RIDGE) -> Tensor:
    """‖Y₁ − (Y₁Y₀†)Y₀‖² per row.

    The map is the minimiser of this very sum, so its own gradient adds nothing and is not computed.
    """
    with torch.no_grad():
        operator = least_squares(before, after, ridge)
    return (after - before @ operator).square().sum() / len(before)
