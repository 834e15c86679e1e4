"""Adam in the eigenbasis of each weight matrix's gradient covariance.

This is SOAP (Vyas et al., 2024). A metastable problem's slow modes have tiny gradients next to
its boundary layer's, and the rotation lets Adam scale the two apart.
"""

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
        self._banks: list[_Bank] = []
        self._banked: list[int] = []

    def forget(self) -> None:
        self.state.clear()
        self.skipped, self._banked = 0, []

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._banked = []

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        (group,) = self.param_groups
        banks = self._banks_of([p for p in group["params"] if p.grad is not None])
        if all(bank.gather() for bank in banks):
            for bank in banks:
                bank.step(group["lr"], self.paces)
        else:
            self.skipped += 1
        return loss

    def _banks_of(self, parameters: list[Tensor]) -> list["_Bank"]:
        if not parameters or list(map(id, parameters)) != self._banked:
            alike: dict[Any, list[Tensor]] = {}
            for parameter in parameters:
                kind = parameter.dtype, parameter.device, self.state[parameter].get("count", 0)
                alike.setdefault(kind, []).append(parameter)
            self._banks = [_Bank(each, [self.state[p] for p in each]) for each in alike.values()]
            self._banked = list(map(id, parameters))
        return self._banks


class _Bank:
    """Parameters of one type and age, whose moments lie end to end in flat tensors.

    On matrices this small a call of torch costs more than its arithmetic. So whatever works entry
    by entry is done once for all, and only the rotations go matrix by matrix.
    """

    def __init__(self, parameters: list[Tensor], states: list[dict[str, Any]]) -> None:
        self.parameters, self.states = parameters, states
        first, sizes = parameters[0], [parameter.numel() for parameter in parameters]
        self.sizes = torch.tensor(sizes, device=first.device)
        self.owners = torch.repeat_interleave(self.sizes)
        # `work` holds the rotated gradient, and then the rotated direction.
        self.gradient, self.work, self.mean, self.square = first.new_zeros(4, sum(sizes))

        def matrices(flat: Tensor) -> list[Tensor]:
            pieces = zip(flat.split(sizes), parameters, strict=True)
            return [piece.view(len(p) if p.ndim else 1, -1) for piece, p in pieces]

        self.gradients, self.works = matrices(self.gradient), matrices(self.work)
        for state, *moments in zip(states, *map(matrices, (self.mean, self.square)), strict=True):
            _adopt(state, *moments)

    def _sums(self, flat: Tensor) -> Tensor:
        return flat.new_zeros(len(self.sizes)).index_add_(0, self.owners, flat)

    def gather(self) -> bool:
        """Take in the gradients, and say whether they are finite."""
        gradients = [p.grad.reshape(-1) for p in self.parameters if p.grad is not None]
        self.norms = self._sums(torch.cat(gradients, out=self.gradient).square())
        return bool(self.norms.sum() < torch.inf)

    def step(self, rate: float, paces: dict[Tensor, float]) -> None:
        count = self.states[0]["count"] + 1
        if count > 10:
            # One wild batch would otherwise swell the second moments and stall training for long.
            most = self._sums(self.square) * (_WILD**2 / (1 - _MEMORY**count)) + 1e-29
            if (self.norms > most).any():
                self.gradient *= (most / self.norms).clamp_(max=1).sqrt_()[self.owners]
        for state, gradient, work in zip(self.states, self.gradients, self.works, strict=True):
            left = state.get("left")
            _between(None if left is None else left.T, gradient, state.get("right"), work)
        self.mean.lerp_(self.work, 1 - _MOMENTUM)
        self.square.lerp_(self.work.square_(), 1 - _MEMORY)
        # The floor keeps rounding noise, in directions that no gradient has, from becoming steps.
        floors = self._sums(self.square).mul_(1e-10).div_(self.sizes).add_(1e-30)
        size = floors.index_select(0, self.owners).add_(self.square).sqrt_()
        torch.div(self.mean, size, out=self.work)
        self.work.mul_((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count)).clamp_(-3, 3)

        for parameter, state, gradient, work in zip(
            self.parameters, self.states, self.gradients, self.works, strict=True
        ):
            right = state.get("right")
            direction = _between(state.get("left"), work, None if right is None else right.T)
            parameter.sub_(direction.view_as(parameter), alpha=rate * paces.get(parameter, 1.0))
            state["count"] = count
            _follow_covariance(state, gradient)


def _between(
    left: Tensor | None, matrix: Tensor, right: Tensor | None, out: Tensor | None = None
) -> Tensor:
    """left @ matrix @ right, where None is the identity."""
    matrix = matrix if left is None else torch.mm(left, matrix)
    if right is not None:
        return torch.mm(matrix, right, out=out)
    return matrix if out is None else out.copy_(matrix)


def _adopt(state: dict[str, Any], mean: Tensor, square: Tensor) -> None:
    """Move the moments of `state`, both along its axes, into `mean` and `square`."""
    if not state:
        state["count"] = 0
        for side, size in zip(("left", "right"), mean.shape, strict=True):
            if 1 < size <= _LARGEST_ROTATED_SIDE:
                state[side] = torch.eye(size).to(mean)
                state[f"{side}_covariance"] = mean.new_zeros(size, size)
    elif "mean" in state:
        # Checkpoints of the release hold the mean along the weights' own axes.
        left = state.get("left")
        _between(None if left is None else left.T, state.pop("mean"), state.get("right"), mean)
    else:
        mean.copy_(state["rotated_mean"])
    if "square" in state:
        square.copy_(state["square"])
    state.update(rotated_mean=mean, square=square)


def _follow_covariance(state: dict[str, Any], gradient: Tensor) -> None:
    count, transposed = state["count"], gradient.T
    for side, pair in (("left", (gradient, transposed)), ("right", (transposed, gradient))):
        if side not in state:
            continue
        covariance = state[f"{side}_covariance"].addmm_(*pair, beta=_MEMORY, alpha=1 - _MEMORY)
        if (count % _REFRESH_EVERY == 0 or count == 2) and covariance.isfinite().all():
            basis = torch.linalg.eigh(covariance.double())[1].to(gradient.dtype).contiguous()
            # The mean turns with the axes, and the second moments carry over as variances.
            turn = basis.T @ state[side]
            for moment, by in ((state["rotated_mean"], turn), (state["square"], turn**2)):
                moment.copy_(by @ moment if side == "left" else moment @ by.T)
            state[side] = basis
