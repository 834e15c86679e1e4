"""Traced functions agree with torch on fresh points, and all others are refused with a reason."""

import copy
import io
import itertools
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.operations import OPERATIONS, UNARY
from deepbsde.graphs.packing import _ARITY, pack
from deepbsde.graphs.packing import unpack as unpack_in
from deepbsde.graphs.tensors import Program
from deepbsde.problems.tracing import Untraceable, trace


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def traced(function, dim=3):
    return trace(lambda x, t: function(x), normal(8, dim), normal(8).abs())


def unpack(data):
    return unpack_in(data, dim=100)


def evaluate(nodes, x, t=None):
    return Program([graph.Assembly.of(list(nodes.flat))])(x, time=t)[0].reshape(
        len(x), *nodes.shape
    )


def network(*activations, dtype=torch.float64):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [part for a in activations for part in (torch.nn.Linear(3, 3), a)]
        return torch.nn.Sequential(*layers).to(dtype).eval()


def force(potential):
    def drift(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return -torch.autograd.grad(potential(x).sum(), x)[0]

    return drift


def lorenz(x):
    out = torch.empty_like(x)
    out[:, 0] = 10 * (x[:, 1] - x[:, 0])
    out[:, 1] = x[:, 0] * (28 - x[:, 2]) - x[:, 1]
    torch.mul(x[:, 0], x[:, 1], out=out[:, 2])
    return out


def aliases(x):
    out = torch.ones(len(x), 4, dtype=x.dtype)
    early, flat = out[:, 1:], out.view(-1)
    out[:, :3] += x
    before = out.clone()
    flat.mul_(2)
    out.T[2].zero_()
    out[:, 2] += 3
    x.data.neg_()
    return early + before[:, :3] * x


def masks(x):
    y = x.clone()
    y[x > 1] = 1.0
    y[x[:, 0] < -1, 1] = 7.0
    y[x[:, 2] > 1.5] = -2.0
    y[:, [2, 0]] = y[:, :2].sin()
    return y


def repulsion(x):
    gaps = (x[:, :, None] - x[:, None]).abs().masked_fill(torch.eye(3, dtype=bool), math.inf)
    return (gaps**-2).sum((1, 2)) + gaps.amin((1, 2))


def swallows_the_refusal(x):
    try:
        return x * (x.abs().max().item() < 100)
    except Exception:
        return x


class Hidden(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(context, grad):
        return grad * float(context.saved_tensors[0].detach().numpy().max() < 100)


A, CENTRES, PICK = normal(3, 3, seed=1), normal(30, 3, seed=2), torch.tensor([2, 0, 2])
NN = torch.nn
SMOOTH = network(NN.Tanh(), NN.SiLU(), NN.Softplus(), NN.Sigmoid(), NN.GELU())
KINKED = network(NN.ELU(), NN.LeakyReLU(), NN.Dropout(), NN.ReLU(inplace=True))
PLAIN = "sigmoid expm1 log1p rsqrt reciprocal square floor ceil round trunc frac log2 log10 exp2"
ACTIVATIONS = "softplus silu gelu relu leaky_relu elu selu celu mish logsigmoid hardtanh softsign"
BINARY = "maximum minimum atan2 hypot remainder fmod floor_divide logaddexp pow lt le gt ge eq ne"
REDUCING = "sum mean prod amax amin logsumexp cumsum cumprod var std softmax log_softmax"

FUNCTIONS = {
    **{name: getattr(torch, name) for name in (*UNARY, *PLAIN.split())},
    **{name: getattr(F, name) for name in ACTIVATIONS.split()},
    **{n: lambda x, n=n: getattr(torch, n)(x, x.roll(1, 1)) for n in BINARY.split()},
    **{n: lambda x, n=n: getattr(torch, n)(x, 1) for n in REDUCING.split()},
    **{f"norm {p}": lambda x, p=p: x.norm(p, dim=1) for p in (0, 1, 2, 3, math.inf, -math.inf)},
    **{
        f"pad {mode}": lambda x, mode=mode: F.pad(x, (1, 2), mode)
        for mode in ("constant", "circular", "reflect", "replicate")
    },
    "arithmetic": lambda x: (1 - x) * x / 3 + 2 / x - x**3 + 2**x + x.sub(x.exp(), alpha=2),
    "identity": lambda x: x,
    "constant": lambda x: x.new_ones(len(x)) + torch.full_like(x, 2.0)[:, 0],
    "tanh gelu": lambda x: F.gelu(x, approximate="tanh"),
    "clamp": lambda x: x.clamp(-1, 1) + x.clamp(min=0) + x.clamp(A[0], A[0] + 1),
    "clamp to infinity": lambda x: x.clamp(0, math.inf) + x.clamp(-math.inf, 1),
    "finite": lambda x: (500 * x).exp().isfinite() & (x > -math.inf),
    "where": lambda x: torch.where(x > 0, x.log(), 2.0) + torch.heaviside(x.floor(), A[0]),
    "logic": lambda x: ((x > 0) & ~(x > 1) | (x < -2) ^ (x < -1)).double(),
    "sum of truths": lambda x: ((x > 0) + (x > 1)) * 2.0 + (x > 0).sum(1, keepdim=True),
    "any and all": lambda x: (x > 1).any(1) * 2 + x.floor().all(1),
    "integers": lambda x: (40 * x).long() // 49 + x.int() % 3 + x.sum(1, True, dtype=torch.int64),
    "ties": lambda x: ((2 * x).floor() / 2).round() + (49 * x.floor()) % 49,
    "periodic": lambda x: (x + math.pi) % (2 * math.pi) + x % -0.7 + x.fmod(0.3),
    "extremes": lambda x: x.max(1).values - x.min(dim=-1)[0] * torch.max(x[:, 0], x[:, 1]),
    "diff": lambda x: x.diff(dim=1, prepend=x.new_zeros(len(x), 1)),
    "cdist": lambda x: torch.cdist(x, CENTRES).amin(1) + torch.cdist(x, A, p=1).sum(1),
    "cross": lambda x: torch.linalg.cross(x, A[:1]) + F.normalize(x),
    "products": lambda x: x @ A + (A @ x.T).T + (x @ A[0])[:, None] + F.linear(x, A, A[1]),
    "einsum": lambda x: torch.einsum("ni,ij,nj->n", x, A, x) + torch.linalg.vecdot(x, x),
    "sparse": lambda x: torch.sparse.mm(A.triu().to_sparse(), x.T).T,
    "numpy constants": lambda x: np.float64(2) * x @ torch.as_tensor(np.tri(3)) + A[0, 0].item(),
    "solved constant": lambda x: x @ torch.linalg.inv(A),
    "indexing": lambda x: x[:, PICK] + x[..., ::2].sum(1)[:, None] + x.index_select(1, PICK),
    "joins": lambda x: torch.cat([torch.stack(x.unbind(1)[::-1], 1), *x.split(2, 1)], 1).flip(1),
    "padded value": lambda x: F.pad(x, (1, 1), value=2.5).repeat(1, 2),
    "matrices": lambda x: torch.diag_embed(x) + x[:, None].expand(-1, 3, 3).mT.triu(1),
    "reshape": lambda x: (x[:, :, None] * A).transpose(1, 2).reshape(len(x), -1),
    "index_add": lambda x: x.index_add(1, PICK, x**2, alpha=2),
    "scatter_add": lambda x: x.scatter_add(1, PICK.expand(len(x), 3), x**2),
    "empty then filled": lorenz,
    "aliases": aliases,
    "masks": masks,
    "infinite diagonal": repulsion,
    "smooth network": SMOOTH,
    "kinked network": KINKED,
    "inference mode inside": torch.inference_mode()(lambda x: SMOOTH(x.reshape(-1, 3)).square()),
    "force": force(lambda x: (x[:, 0] ** 2 - 1) ** 2 + x[:, 1:].norm(dim=1) + x[:, PICK].prod(1)),
    "force of a smooth network": force(SMOOTH),
    "force of a kinked network": force(KINKED),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_trace_agrees_with_torch_on_fresh_points(name):
    x = 2 * normal(200, 3, seed=3)
    expected = FUNCTIONS[name](x.clone()).detach().double()
    actual = evaluate(traced(FUNCTIONS[name]), x)
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-11, equal_nan=True)


def test_time_is_traced():
    nodes = trace(lambda x, t: x * t.cos()[:, None], normal(8, 2), normal(8))
    x, t = normal(20, 2, seed=1), normal(20, seed=2)
    torch.testing.assert_close(evaluate(nodes, x, t), x * t.cos()[:, None])


def test_float32_is_traced():
    module, x = network(NN.Tanh(), dtype=torch.float32), normal(20, 3, seed=1)
    nodes = traced(lambda x: module(x.float()).double())
    torch.testing.assert_close(evaluate(nodes, x).float(), module(x.float()))


@pytest.mark.parametrize("function", [torch.expm1, torch.log1p])
def test_small_arguments_keep_their_digits(function):
    x = torch.logspace(-20, 0, 60, dtype=torch.float64).reshape(-1, 3)
    torch.testing.assert_close(evaluate(traced(function), x), function(x), rtol=1e-11, atol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_mode_does_not_matter(mode):
    function = FUNCTIONS["force of a smooth network"]
    with mode():
        matrix = A.clone()
        nodes = traced(lambda x: function(x) @ matrix.T)
    assert np.array_equal(nodes, traced(lambda x: function(x) @ A.T))


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: 1 - F.linear(x, A) / 2, 1),
        (force(lambda x: (x**2).sum(1) / 2), 1),
        (lambda x: 1 - (x - A[0]).norm(dim=1) ** 2, 2),
        (lambda x: x**2 @ torch.zeros_like(A) + x, 1),
    ],
)
def test_polynomials_stay_polynomials(function, degree):
    assert {node.degree for node in traced(function).flat} == {degree}


def test_only_an_affine_graph_may_be_large():
    matrix = normal(100, 100)
    assert traced(lambda x: x @ matrix, 100).shape == (100,)
    with pytest.raises(Untraceable, match="more than 4,000 operations"):
        traced(lambda x: x[:, :50].sin() @ matrix[:50, :50], 100)
    with pytest.raises(Untraceable, match="more than 60,000 operations"):
        traced(lambda x: x @ normal(200, 200), 200)


CALLS = itertools.count()
REFUSALS = [
    (lambda x: torch.linalg.solve(A, x.T).T, "torch.linalg.solve is not supported"),
    (lambda x: x.sort(1).values, "torch.sort is not supported"),
    (lambda x: x.half(), "torch.float16 is not supported"),
    (lambda x: x.long() & 1, "torch.bitwise_and of integers"),
    (lambda x: x.view(torch.int64), "reinterprets"),
    (lambda x: x if (x < 100).all() else -x, "branches on a tensor's value"),
    (lambda x: x * (x[0, 0].item() < 100), "Python number"),
    (lambda x: x * math.tanh(100 + x[0, 0]), "Python number"),
    (lambda x: x * torch.tensor([x[0, 0] < 100]), "Python number"),
    (lambda x: torch.full_like(x, x[0, 0]), "Python number"),
    (swallows_the_refusal, "Python number"),
    (lambda x: torch.from_numpy(x.detach().numpy()), r"leaves torch through \.numpy\(\)"),
    (lambda x: torch.as_tensor(np.asarray(x) > 100), r"leaves torch through \.numpy\(\)"),
    (lambda x: torch.tensor(x.tolist()), r"leaves torch through \.tolist\(\)"),
    (copy.deepcopy, "copies a tensor outside torch"),
    (force(Hidden.apply), "custom autograd.Function"),
    (lambda x: x + 0 * torch.randn_like(x), "draws random numbers"),
    (lambda x: x - x.mean(0), "mixes the rows"),
    (lambda x: x.flip(0), "mixes the rows"),
    (lambda x: x * (x[:1] < 100), "mixes the rows"),
    (lambda x: x + torch.arange(len(x))[:, None], "treats the rows of the batch differently"),
    (lambda x: x.clamp(max=100 * len(x)), "size of the batch"),
    (lambda x: x + next(CALLS), "from call to call"),
    (lambda x: x if len(x) < 5 else -x, "other values at the sample points"),
    (lambda x: x[x[:, 0] < 100], "indexes with a tensor that depends on the state"),
    (lambda x: x.max(1).indices, "position of a maximum"),
    (lambda x: x.masked_fill(x > 100, math.inf), "not finite"),
    (lambda x: x / 0, "not finite"),
    (torch.empty_like, "empty tensor"),
    (lambda x: x.sum(), "one row for each state"),
    (lambda x: x[:, 5], "raised IndexError"),
]


@pytest.mark.parametrize(("function", "message"), REFUSALS)
def test_a_refusal_gives_its_reason(function, message):
    with pytest.raises(Untraceable, match=message):
        traced(function)


def test_tracing_imports_no_compiler():
    script = (
        "import sys, torch\n"
        "from deepbsde.problems.tracing import trace\n"
        "x = torch.rand(8, 3).double()\n"
        "trace(lambda x, t: x.roll(1, 1).norm(dim=1) * t, x, x[:, 0])\n"
        "assert not {'torch._dynamo', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_operation_survives_packing():
    args = [graph.coordinate(1), graph.time(), graph.constant(0.25)]
    nodes = [graph.apply(op, *args[: _ARITY[op]]) for op in OPERATIONS]
    nodes += [*args, *traced(SMOOTH).flat]
    file = io.BytesIO()
    torch.save(pack(nodes), file)
    file.seek(0)
    assert unpack(torch.load(file, weights_only=True)) == nodes
    assert unpack(json.loads(json.dumps(pack(nodes), allow_nan=False))) == nodes


def test_a_deep_graph_survives_packing():
    node = graph.coordinate(0)
    for _ in range(3 * sys.getrecursionlimit()):
        node = graph.apply("sin", node)
    assert unpack(pack([node])) == [node]


@pytest.mark.parametrize(
    "step",
    [
        *(None, [], "sin", [["sin"], 0], ["exec", 0], ["time", 0]),
        *(["sin"], ["sin", 0, 0], ["sin", 1], ["sin", -1], ["sin", 0.0], ["log", 0]),
        *(["constant", math.nan], ["constant", "1"], ["coordinate", -1], ["coordinate", "0]"]),
    ],
)
def test_a_damaged_step_is_refused(step):
    with pytest.raises(InputError, match="step 1 is not valid"):
        unpack([[["constant", 0.0], step], [1]])


@pytest.mark.parametrize("data", [None, [], "ab", [[], [0]], [[["time"]], ["0"]], [[], [], []]])
def test_damaged_data_is_refused(data):
    with pytest.raises(InputError, match="damaged"):
        unpack(data)
