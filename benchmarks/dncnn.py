"""DnCNN's architecture, as a peer in time."""

import itertools

import torch
from torch import Tensor, nn


class _DnCNN(nn.Module):
    """The network as it is deployed, with batch norm folded into the convolutions."""

    def __init__(self, channels: int, form: torch.memory_format) -> None:
        super().__init__()
        widths = [channels, *[64] * (16 if channels == 1 else 19), channels]
        layers: list[nn.Module] = []
        for inputs, outputs in itertools.pairwise(widths):
            layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
        self.noise, self.form = nn.Sequential(*layers[:-1]), form
        self.to(memory_format=form)

    def forward(self, f: Tensor) -> Tensor:
        batch = f.reshape(-1, *f.shape[-3:]).contiguous(memory_format=self.form)
        return f - self.noise(batch).reshape(f.shape)


def dncnn(channels: int) -> dict[str, nn.Module]:
    """Untrained, and so only to be timed, in each memory format."""
    forms = {"channels first": torch.contiguous_format, "channels last": torch.channels_last}
    return {name: _DnCNN(channels, form) for name, form in forms.items()}
