"""The seconds that diffrax needs for an accuracy, from its rate and the bias of its steps."""

import math
from dataclasses import dataclass

from benchmarks.conditions import MEANS, Z95
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options
from benchmarks.workload import QUICK, Workload

# Work goes as 1 / (b (1 − b)²) if a bias of order 1 gets the share b of the tolerance.
_BIAS_SHARE = 1 / 3


@dataclass(frozen=True)
class Trial:
    """The bias is measured at 2 `dt` and `dt` on `paths` paths, and the rate at `batches`."""

    dt: float
    paths: int
    batches: tuple[int, ...]


_TRIALS = {
    "brownian_ball": Trial(0.1, 400_000, (256, 2048)),
    "ou_chain": Trial(0.2, 80_000, (256, 2048)),
    "double_well": Trial(0.01, 400_000, (4096, 65536)),
}


@dataclass(frozen=True)
class Cost:
    """One problem's measured rate, and its biases from the coarser step to the finer."""

    truth: float
    rate: Row
    biases: list[Row]

    def to_accuracy(self, rtol: float) -> Row:
        allowed, longest = rtol * self.truth, self.biases[0]["dt"]
        coefficient = self.biases[-1]["least_coefficient"]
        bias = min(_BIAS_SHARE * allowed, coefficient * longest)
        dt = bias / coefficient if coefficient else longest
        paths = math.ceil((Z95 * self.biases[-1]["deviation"] / (allowed - bias)) ** 2)
        seconds = paths * self.truth / dt * self.rate["dim"] / self.rate["rate"]
        row = {"dt": dt, "paths": paths, "rate": self.rate["rate"], "batch": self.rate["batch"]}
        return row | {"seconds": seconds, "extrapolated": True}


def _bias(name: str, dt: float, paths: int, options: Options) -> Row:
    found = isolated(options.current, "euler_bias.exit_time", name, dt, paths)
    truth, doubt = MEANS[name]
    bias, stderr = found["mean"] - truth, math.hypot(found["deviation"] / paths**0.5, doubt)
    return {
        "problem": name,
        "dt": dt,
        "deviation": found["deviation"],
        "bias": bias,
        "stderr": stderr,
        "coefficient": bias / dt,
        "least_coefficient": max(abs(bias) - Z95 * stderr, 0.0) / dt,
    }


def measure(name: str, options: Options) -> Cost:
    trial = _TRIALS[name]
    workload = QUICK if options.quick else Workload(trial.batches, 250, 1.0)
    paths = 64 if options.quick else trial.paths
    # Twice the bias shows as clearly on a quarter of the paths.
    biases = [_bias(name, k * trial.dt, paths // k**2, options) for k in (2, 1)]
    rate = isolated(options.current, "diffrax_peer.rate", name, workload)
    return Cost(MEANS[name][0], rate, biases)
