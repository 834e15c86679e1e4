"""Adam in the eigenbasis of each weight matrix's gradient covariance.

This is SOAP (Vyas et al., 2024). A metastable problem's slow modes have tiny gradients next to
its boundary layer's, and the rotation lets Adam scale the two apart.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The semi-gradient is no gradient: its flow turns, and Adam's usual momentum makes it ring.
_MOMENTUM, _MEMORY = 0.8, 0.99
_REFRESH_EVERY = 20
_WILD = 4.0
_LARGEST_ROTATED_SIDE = 256


class Soap(torch.optim.Optimizer):
    """`paces` scale the learning rate of some parameters.

    A step whose gradients are not finite changes nothing, and is counted in `skipped`.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, paces: dict[Tensor, float] | None = None
    ) -> None:
        super().__init__(parameters, {"lr": lr})
        self.paces, self.skipped = paces or {}, 0

    def forget(self) -> None:
        self.state.clear()
        self.skipped = 0

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        gradients = [p.grad for g in self.param_groups for p in g["params"] if p.grad is not None]
        if not math.isfinite(torch.nn.utils.get_total_norm(gradients)):
            self.skipped += 1
            return loss
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.reshape(len(parameter) if parameter.ndim else 1, -1)
                    direction = _direction(self.state[parameter], gradient)
                    rate = group["lr"] * self.paces.get(parameter, 1.0)
                    parameter.sub_(direction.view_as(parameter), alpha=rate)
        return loss


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            if 1 < size <= _LARGEST_ROTATED_SIDE:
                state[side] = torch.eye(size).to(gradient)
                state[f"{side}_covariance"] = gradient.new_zeros(size, size)
    state["count"] += 1
    count, left, right = state["count"], state.get("left"), state.get("right")

    if count > 10:
        # One wild batch would otherwise swell the second moments and stall training for long.
        usual = (float(state["square"].sum()) / (1 - _MEMORY**count)) ** 0.5 + 1e-15
        if (norm := float(torch.linalg.vector_norm(gradient))) > _WILD * usual:
            gradient = gradient * (_WILD * usual / norm)
    both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - _MOMENTUM)])
    both = both if left is None else left.T @ both
    rotated, mean = both if right is None else both @ right
    square = state["square"].lerp_(rotated * rotated, 1 - _MEMORY)
    # The floor keeps rounding noise, in directions that no gradient has, from becoming steps.
    size = (square + (1e-10 * float(square.sum()) / square.numel() + 1e-30)).sqrt_()
    direction = (mean / size).mul_((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))
    direction = direction.clamp_(-3, 3) if left is None else left @ direction.clamp_(-3, 3)
    direction = direction if right is None else direction @ right.T

    for side, g in (("left", gradient), ("right", gradient.T)):
        if side in state:
            covariance = state[f"{side}_covariance"].addmm_(g, g.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if (count % _REFRESH_EVERY == 0 or count == 2) and covariance.isfinite().all():
                basis = torch.linalg.eigh(covariance.double())[1].to(g.dtype)
                # Carry the second moments over, as variances along the new axes.
                overlap = (basis.T @ state[side]) ** 2
                old = state["square"]
                state["square"] = overlap @ old if side == "left" else old @ overlap.T
                state[side] = basis
    return direction
