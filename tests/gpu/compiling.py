"""Compile every kernel that a training step of some layers starts, with no GPU, and report on each.

    python -m tests.gpu.compiling 90 fixed gray

It must run without Triton's interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from vtv_torch import VTVSplitBregman
from vtv_torch.backends.triton import launch, operators


def source_of(kernel, arguments):
    """Specialised as Triton does at a launch: on ``None``, and on aligned arrays."""
    signature, constants, hints = {}, {}, {}
    for parameter in kernel.params:
        name, value = parameter.name, arguments.get(parameter.name)
        is_tensor = torch.is_tensor(value)
        if parameter.is_constexpr or value is None:
            signature[name], constants[name] = "constexpr", value
            continue
        signature[name] = "*fp32" if is_tensor else "i32"
        assert is_tensor or parameter.do_not_specialize
        if is_tensor:
            hints[parameter.num,] = [["tt.divisibility", 16]]
    return ASTSource(kernel, signature, constants, hints)


def usage(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        text = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    return {name: int(x) for name, x in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}


def main(capability, *names):
    found = {}

    def compile_it(kernel, grid, arguments):
        source, options = source_of(kernel, arguments), launch.options(arguments)
        if (key := (source.hash(), *options.values())) not in found:
            compiled = triton.compile(source, GPUTarget("cuda", int(capability), 32), options)
            label = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
            found[key] = {"layer": name, "kernel": label, "shared": compiled.metadata.shared}
            print(json.dumps(found[key] | usage(compiled.asm["cubin"])), flush=True)

    with (
        mock.patch.object(launch, "start", compile_it),
        mock.patch.object(operators, "obstacle", return_value=""),
    ):
        for name in names:
            layer = VTVSplitBregman() if name == "fixed" else VTVSplitBregman.from_pretrained(name)
            layer.backend = "triton"
            layer(
                torch.rand(2, layer.channels or 1, 48, 48, requires_grad=True), 0.1
            ).sum().backward()


if __name__ == "__main__":
    main(*sys.argv[1:])
