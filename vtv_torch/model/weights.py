"""Weights files: safetensors, with the layer's arguments and a format version as metadata."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..common.atomic import write_bytes
from ..common.defaults import SHIPPED, shipped_files

FORMAT, VERSION = "vtv-torch", 4
_Module = TypeVar("_Module", bound=nn.Module)


def pretrained_names() -> list[str]:
    """The names of the shipped layers, for `VTVSplitBregman.from_pretrained`."""
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def locate(name: str | os.PathLike[str]) -> Path:
    if isinstance(name, str) and name in shipped_files():
        return shipped_files()[name]
    if not Path(name).is_file():
        shipped = ", ".join(sorted(shipped_files()))
        raise FileNotFoundError(f"{name}: neither a weights file nor a shipped model ({shipped})")
    return Path(name)


def save(path: Path, config: dict[str, Any], state: dict[str, Tensor], overwrite: bool) -> None:
    import safetensors.torch

    metadata = {"format": FORMAT, "format_version": str(VERSION), "config": json.dumps(config)}
    tensors = {key: tensor.detach().cpu().contiguous() for key, tensor in state.items()}
    write_bytes(path, safetensors.torch.save(tensors, metadata), overwrite)


def build(kind: Callable[..., _Module], path: Path, arguments: dict[str, Any]) -> _Module:
    """A module with the file's weights. ``arguments`` take the place of the stored ones."""
    config, state = load(path)
    if bool(prox := config.get("denoiser", config).get("prox")) != ("prox" in arguments):
        needs = f"needs a prox of the kind {prox}" if prox else "takes no prox"
        raise ValueError(f"{path}: this layer {needs}")
    if ("denoiser" in config) != hasattr(kind, "of_config"):
        holds = "PlugAndPlay" if "denoiser" in config else "VTVSplitBregman"
        raise ValueError(f"{path}: holds a {holds}; load it with {holds}.from_pretrained")
    try:
        with torch.random.fork_rng(devices=[]):  # loading must not move the caller's stream
            module = getattr(kind, "of_config", kind)(**config | arguments)
        module.load_state_dict(state, assign=True)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path}: the weights do not fit their own layer: {cause}") from None
    if path in shipped_files().values():  # which are of today, whatever format their files have
        for layer in (x for x in module.modules() if hasattr(x, "adaptive")):
            layer.adaptive = True
    return module


def load(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The layer's arguments and its ``state_dict``."""
    import safetensors

    if path.suffix == ".ckpt":
        raise ValueError(
            f"{path}: is a Lightning checkpoint, and not a weights file; its layer is"
            " vtv_torch.training.RestorationModule.load_from_checkpoint(path).layer"
        )
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it holds another program's tensors")
            version = int(metadata["format_version"])
            if version > VERSION:
                raise ValueError(
                    f"its format {version} is newer than format {VERSION}; upgrade vtv-torch"
                )
            state = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            config = json.loads(metadata["config"])
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path}: truncated, or not a safetensors file ({error})") from None
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path}: not usable as vtv-torch weights: {error}") from None
    for key, tensor in state.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path}: {key} holds values that are not finite")
    return config, state
