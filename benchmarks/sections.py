"""The parts of the benchmark, in the order of its page."""

import torch

from . import (
    blind,
    calls,
    deconvolution,
    denoising,
    frontier,
    in_a_model,
    inverse,
    lazy,
    limits,
    memory,
    operators,
    processes,
    real,
    reconstruction,
    report,
    scientific,
    speed,
    tuning,
    volumes,
)
from .common import Data
from .simulation import scores
from .table import Table

ALL = {
    section.__name__: section
    for section in (
        real.real_noise,
        real.no_harm,
        scores.simulation,
        scores.simulation_for_tuning,
        scientific.scientific,
        real.real_time,
        calls.photograph_time,
        frontier.gray,
        frontier.color,
        denoising.levels,
        denoising.color_levels,
        denoising.elsewhere,
        in_a_model.any_scale,
        in_a_model.measuring_time,
        in_a_model.guided,
        inverse.deblurring,
        deconvolution.deconvolution,
        deconvolution.stacks,
        deconvolution.deconvolution_time,
        blind.blind,
        blind.blind_time,
        inverse.inpainting,
        inverse.tiling,
        reconstruction.reconstruction,
        reconstruction.unknown_noise,
        reconstruction.beside_peers,
        reconstruction.trained,
        volumes.volumes,
        volumes.volume_tv,
        volumes.volume_deblurring,
        volumes.large_volume,
        lazy.lazy_agreement,
        lazy.lazy_time,
        lazy.lazy_memory,
        processes.baseline,
        calls.calls,
        speed.iteration,
        speed.fast_paths,
        limits.limits,
        operators.torch_path,
        calls.exported,
        speed.gradients,
        processes.threads,
        speed.importing,
        memory.memory,
        memory.recomputing,
        memory.large_files,
        tuning.fine_tuning,
        tuning.fine_tuning_real,
        tuning.training_memory,
    )
}
# These may share the machine.
UNTIMED = (
    "real_noise",
    "no_harm",
    "simulation",
    "simulation_for_tuning",
    "scientific",
    "lazy_agreement",
    "levels",
    "color_levels",
    "elsewhere",
    "any_scale",
    "deconvolution",
    "stacks",
    "blind",
    "inpainting",
    "tiling",
    "memory",
    "torch_path",
    "volume_deblurring",
    "training_memory",
)


def measure(data: Data, name: str) -> list[Table]:
    torch.set_num_threads(1)
    with torch.no_grad():
        tables = ALL[name](data)
    print(*map(report.markdown, tables), sep="\n", flush=True)
    return tables
