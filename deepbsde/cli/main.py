"""`deepbsde COMMAND ...`. Heavy imports wait until a command needs them, for a quick `--help`."""

import argparse
import os
import shlex
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from deepbsde.cli import signals, startup, usage
from deepbsde.errors import DeepBSDEError, InputError

_UNSUPPORTED = {
    "--hydra-help": "--help lists the options",
    "--experimental-rerun": "use resume=DIR, or --config-path DIR/.hydra",
    **dict.fromkeys(("--shell-completion", "-sc"), "--cfg job lists the keys"),
}


class _Arguments(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value; see --help.")


def main(argv: list[str] | None = None, script: str | None = None) -> int:
    """Run a command and return its exit code. `script` is the file that stands for it, if any."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    program = f"deepbsde {command}" if script is None else shlex.join([_python(), script])
    try:
        with signals.catching():
            return _dispatch(command, arguments, program)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        return 1
    except (DeepBSDEError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except signals.Interrupted as stop:
        print(stop, file=sys.stderr)
        return stop.exit_code


def run_process(argv: list[str] | None = None, script: str | None = None) -> NoReturn:
    """`main`, for a process that does nothing else."""
    codes = startup.ending_quickly()
    signals.end_soon_after_ctrl_c()
    codes.append(main(argv, script))
    sys.exit(codes[0])


def _dispatch(command: str, arguments: list[str], program: str) -> int:
    if command in ("-h", "--help"):
        print(usage.overview())
        return 0
    if command == "--version":
        print(f"deepbsde {metadata.version('deepbsde')}")
        return 0
    if command == "reproduce":
        from deepbsde.cli import reproduce

        return reproduce.main(arguments)
    if command not in usage.COMMANDS:
        raise InputError(f"{command!r} is not a command. There are {', '.join(usage.COMMANDS)}.")

    parser = _Arguments(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("-r", "--run", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-p", "--package")
    parser.add_argument("-i", "--info", nargs="?", const="all", choices=usage.INFO_TOPICS)
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("-cp", "--config-path")
    parser.add_argument("-cn", "--config-name", default=usage.CONFIG)
    for argument in arguments:
        if (flag := argument.partition("=")[0]) in _UNSUPPORTED:
            raise InputError(f"Hydra's {flag} is not supported: {_UNSUPPORTED[flag]}")
    options = parser.parse_intermixed_args(arguments)
    if (options.resolve or options.package) and not options.cfg:
        raise InputError("--resolve and --package go with --cfg")
    if options.run and options.multirun:
        raise InputError("--run and --multirun are both given: keep one")
    if options.help:
        print(usage.command_help(command, program))
        return 0
    began = time.monotonic()
    startup.keep_memory()
    # An exception in the middle of torch's import can abort Python.
    with signals.deferred(), startup.importing():
        from deepbsde.cli.launch import launch
    signals.check()
    return launch(command, program, options, began)


def _python() -> str:
    """How to name this interpreter in a command that the user can paste."""
    first = Path(os.environ.get("PATH", "").split(os.pathsep)[0])
    return "python" if first == Path(sys.executable).parent else sys.orig_argv[0]
