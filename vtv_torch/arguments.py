"""The layer's arguments as plain data: to check, to store and to show."""

from typing import Any

import torch

from .inputs import check_choice, check_count, check_number


def plain(value: Any) -> Any:
    """Tensors, arrays and tuples as the lists and numbers that JSON holds."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def rows_of(value: Any) -> int | None:
    """How many iterations a table of λ or γ speaks of, if it has such an axis."""
    value = plain(value)
    nested = isinstance(value, list) and len(value) > 1 and isinstance(value[0], list)
    return len(value) if nested else None


def brief(value: Any) -> str:
    if isinstance(value, list):
        return f"<{'×'.join(map(str, torch.tensor(value).shape))} values>"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def check(config: dict[str, Any]) -> None:
    """Check the arguments that neither `Options` nor the tables of λ and γ do."""
    for name in ("iterations", "channels", "filter_size"):
        if config[name] is not None:
            check_count(config[name], name)
    for name in ("learnable", "color", "learn_filters", "isotropic"):
        check_choice(config[name], (False, True), name)
    check_count(config["gate"], "gate", least=0)
    check_count(config["gate_window"], "gate_window")
    check_number(config["nominal_sigma"], "nominal_sigma")
    check_choice(config["task"], ("any", "denoise", "deblur"), "task")
    if config["gate_window"] % 2 == 0:
        raise ValueError(f"gate_window must be odd; got {config['gate_window']}")
    if config["color"] and config["channels"] not in (None, 3):
        raise ValueError(f"channels must be 3 or None with color=True; got {config['channels']}")
