"""Each kind of problem: both engines, the compiled network, and saving without the user's code."""

import numpy as np
import pytest
import torch
from kinds import KINDS
from known_answers import assert_mean

import deepbsde
from deepbsde import Simulation, Training
from deepbsde.api.solution import with_model
from deepbsde.api.solving import prepare
from deepbsde.engines.fused import FusedEngine
from deepbsde.engines.starts import begin
from deepbsde.engines.torch_engine import TorchEngine
from deepbsde.integrators.segments import RUNNING
from deepbsde.pilot.pilot import run_pilot
from deepbsde.problems.starts import TorchLaw


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    """A blank solution, its pilot, and a model whose weights are all random."""
    blank = deepbsde.without_training(KINDS[request.param]())
    rare = request.param.startswith("rare")
    model = prepare(blank, Training(rare=rare, width=12, depth=2)).model
    generator = torch.Generator().manual_seed(0)
    for weights in model.parameters():
        weights.data += 0.1 * torch.randn(weights.shape, generator=generator)
    return blank, run_pilot(blank.problem, Simulation(), 0), model


def states(pilot):
    return pilot.draw(pilot.elapsed, 37, np.random.default_rng(0))


def test_the_engines_agree_path_by_path(kind):
    problem, rng = kind[0].problem, np.random.default_rng(0)
    scheme = Simulation().scheme(problem, kind[1].scales, 2e-2)
    engines = [engine(problem, scheme) for engine in (FusedEngine, TorchEngine)]
    paths = begin(problem, 0, range(64))
    for _ in range(6):
        u = rng.normal(size=(len(paths), problem.noise.sources))
        a, b = (engine.advance(paths, 1, 4, u=u, spot_check=True) for engine in engines)
        np.testing.assert_array_equal(a.stop, b.stop)
        for field in ("elapsed", "running_cost", "terminal_cost", "dw", "surprises"):
            np.testing.assert_allclose(getattr(a, field), getattr(b, field), 1e-5, 1e-5)
        np.testing.assert_allclose(a.end.x, b.end.x, 1e-5, 1e-5)
        later = engines[0].advance(paths, 1, 16)
        if not len(paths := later.end[later.stop == RUNNING]):
            break


def test_the_compiled_network_is_the_torch_one(kind):
    _, pilot, model = kind
    assert model.compiled
    paths, found = states(pilot), []
    for by_torch in (False, True):
        reading = model.learn(paths, z_too=by_torch)
        mixed = torch.cat([reading.value, reading.gamma.flatten()])
        loss = mixed @ torch.arange(len(mixed)).double().cos()
        slopes = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
        found.append([reading.value, reading.z, reading.gamma, *slopes])
    for ours, theirs in zip(*found, strict=True):
        size = float(theirs.detach().abs().max())
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4 * size)
    torch.testing.assert_close(torch.from_numpy(model.value(paths)), found[0][0].detach())


def test_the_second_order_term_has_the_mean_zero_whatever_the_weights(kind):
    blank, pilot, model = kind
    paths = states(pilot)[np.zeros(20_000, int)]
    dw = np.random.default_rng(0).standard_normal((len(paths), blank.problem.noise.sources))
    assert_mean(model.second_order(model.read(paths), dw.astype(np.float32), np.ones(len(dw))), 0.0)


def test_a_saved_solution_opens_whole(kind, tmp_path):
    blank, pilot, model = kind
    before, paths = with_model(blank, model, []), states(pilot)
    before.save(tmp_path)
    after = deepbsde.load(tmp_path)
    assert after.y0 == before.y0
    with torch.inference_mode():
        z = after.z(paths.x, paths.time)
    np.testing.assert_allclose(z, before.z(paths.x, paths.time), rtol=1e-6, atol=1e-9)
    if isinstance(blank.problem.start, TorchLaw):
        # Such a law is an object of the user's, so estimates need the problem again.
        after = deepbsde.load(tmp_path, problem=blank.problem)
    scheme = Simulation().scheme(blank.problem, pilot.scales, 2e-2)
    a, b = (
        TorchEngine(s.problem, scheme).advance(begin(s.problem, 0, range(32)), 0, 8)
        for s in (before, after)
    )
    np.testing.assert_allclose(a.end.x, b.end.x, atol=1e-9)
    np.testing.assert_allclose(*(s.running_cost + s.terminal_cost for s in (a, b)), atol=1e-9)
