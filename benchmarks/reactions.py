"""A rare event of a reaction network, beside packages for Gillespie's method."""

from collections.abc import Iterator

from benchmarks import commands
from benchmarks.conditions import Z95, ok_and_near, verdict
from benchmarks.known_cases import path_of, truth_of
from benchmarks.measuring import Row, core_count, is_installed, isolated, missing_note
from benchmarks.report import Options, Table

_CASE, _RTOL, _WANTED = "futile_cycle", 3e-2, 1000
_PEERS = ("rebop", "gillespy2")
ROWS = (*_PEERS, "reaction_rate", "reaction_answer")
_PATHS, _QUICK_PATHS = 200_000, 200
_COLUMNS = {
    "simulator": "simulator",
    "million reactions / s": "millions",
    "× fastest peer": "rate_ratio",
    "seconds to 3%": "seconds",
    "faster by": "ratio",
    "wanted": "wanted",
    "answer": "still",
}
_NOTE = (
    "A peer runs one long path on one core, and its rate is multiplied by the cores that we use. "
    "Its seconds are extrapolated: the paths that a 95% interval of 3% needs at the true "
    "probability, times the reactions of a path, over that rate. Our rate is the steps of a plain "
    "estimate over its seconds. Our seconds are those of the whole command, with a warm cache."
)


def _peer(package: str, paths: int, options: Options) -> Row:
    found = isolated(options.current, "gillespie_peers.rate", package, paths)
    chance, rate = truth_of(_CASE)[0], found["rate"] * core_count()
    needed = (Z95 / _RTOL) ** 2 * (1 - chance) / chance
    seconds = needed * found["reactions_a_path"] / rate
    return found | {"simulator": package, "millions": rate / 1e6, "seconds": seconds}


def _plain_paths(paths: int, options: Options) -> Row:
    asked = {"paths": paths, "method": "mc"}
    mean = isolated(options.current, "case_timing.answer", _CASE, 0, _RTOL, asked)["mean"]
    return {"simulator": "our plain paths", "millions": mean["steps"] / mean["seconds"] / 1e6}


def _whole_command(options: Options) -> Row:
    command = ("train.py", f"problem_file='{path_of(_CASE)}'", f"evaluate.rtol={_RTOL}")
    if not options.quick:
        commands.warm_up(options.current, command)
    done = commands.execute(options.current, commands.tiny(command) if options.quick else command)
    still = verdict([ok_and_near(*truth_of(_CASE), _RTOL)(done.result())])
    return {"simulator": "train.py", "seconds": done.seconds, "still": still, "wanted": _WANTED}


def run(options: Options) -> Iterator[Table]:
    table, peers = Table("futile_cycle", _COLUMNS, [], [_NOTE]), []
    paths = _QUICK_PATHS if options.quick else _PATHS
    for name in options.chosen(ROWS):
        if name not in _PEERS:
            row = (
                _plain_paths(paths, options) if name == "reaction_rate" else _whole_command(options)
            )
            table.rows.append(row | _beside(row, peers))
        elif is_installed(name):
            peers.append(_peer(name, paths, options))
            table.rows.append(peers[-1])
        else:
            table.notes.append(missing_note(name))
        yield table


def _beside(ours: Row, peers: list[Row]) -> Row:
    if not peers:
        return {}
    fastest = max(peers, key=lambda peer: peer["millions"])
    if "millions" in ours:
        return {"rate_ratio": ours["millions"] / fastest["millions"]}
    return {"ratio": fastest["seconds"] / ours["seconds"]}
