"""From the text of LLVM code to machine code for this processor.

It imports nothing of the package, so that it starts quickly as a program of its own. That program
takes the text on its standard input, and answers on its standard output.
"""

import functools
import os
import sys
import threading
import time
from typing import Any

import llvmlite.binding as llvm

# Longer code is mostly a formula that was written out, and would take minutes to optimise fully.
_LONGEST_OPTIMISED = 3_000_000


@functools.cache
def processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(effort: int) -> Any:
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=effort, jit=True)


def machine_code(text: str) -> bytes:
    effort = 2 if len(text) < _LONGEST_OPTIMISED else 0
    target, module = target_machine(effort), llvm.parse_assembly(text)
    module.triple, module.data_layout = processor()[0], str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=min(effort, 1))
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def _end_with(parent: int) -> None:
    """A parent that is killed cannot end this process itself."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    sys.stdout.buffer.write(machine_code(sys.stdin.read()))
