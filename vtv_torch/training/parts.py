"""The parts of `RestorationData`'s arguments. Each checks its own fields."""

import math
from dataclasses import dataclass
from pathlib import Path

from ..common.checks import check_choice, check_count, check_number
from .degradations import BLURS
from .mixture import KINDS


def require_all(*rules: tuple[object, str]) -> None:
    for holds, rule in rules:
        if not holds:
            raise ValueError(rule)


@dataclass(frozen=True)
class Sources:
    """The files. Each plane of a stack, and each band of a file, is a picture.

    Args:
        clean: A folder of clean pictures, or several folders and stacks. ``None``
            takes scikit-image's examples.
        degraded: A folder with a degraded picture of the same name for each clean one. It has
            the same size, or is smaller by the factor of a `Downsample`. Nothing is then simulated.
        channels: Pictures are converted to 1 (grey) or 3 (RGB). By default, as the layer needs.
        validation: The share of each folder's pictures that is held out, at least one.
        noisy_targets: ``clean`` holds second noisy shots of the scenes in ``degraded``.
        pairs: The real pairs of a mixture of noise: folders that each hold ``clean`` and ``noisy``.
        validation_pairs: More such folders, only to validate on.
        cache_megabytes: How much of the decoded files each process keeps.
        rehearsal: For a layer with a meter, the share of simulated samples among the pairs of
            ``degraded``. Without them, a few scenes make it forget every other kind.
    """

    clean: str | Path | list[str] | None = None
    degraded: str | Path | None = None
    channels: int | None = None
    validation: float = 0.05
    noisy_targets: bool = False
    pairs: list[str] | None = None
    validation_pairs: list[str] | None = None
    cache_megabytes: float = 500
    rehearsal: float = 0.6

    def __post_init__(self) -> None:
        if self.channels is not None:
            check_choice(self.channels, (1, 3), "channels")
        check_number(self.cache_megabytes, "cache_megabytes")
        paired = self.degraded is not None
        require_all(
            (0 < self.validation < 1, f"validation must be in (0, 1); got {self.validation}"),
            (0 <= self.rehearsal < 1, f"rehearsal must be in [0, 1); got {self.rehearsal}"),
            (not paired or isinstance(self.clean, str | Path), "degraded needs one clean folder"),
            (paired or not self.noisy_targets, "noisy_targets needs degraded"),
        )


@dataclass(frozen=True)
class Degradation:
    """What is done to a clean picture.

    Args:
        sigma: The range of noise levels, on 0-255. With an operator it may begin at 0.
        clipped: The share of samples whose noise is clipped and rounded to 8 bits.
        blurs: Kinds of kernel to draw from: shake, line, gaussian, defocus, paper.
        kernel_size: The odd side of the largest kernel.
        periodic: Let the blur wrap around, as in the paper.
        noise: In place of white noise alone, the share of each kind: ``camera``, ``raw`` and
            ``photons`` from the simulator, ``white``, ``none`` for clean photographs, ``graphics``
            for clean drawings, and ``pairs``.
        tolerance: An error under this share of σ earns a patch little more. Without it, flat
            patches weigh more in training than they do in a whole picture's PSNR. With an operator,
            σ counts as at least 1.
        even_sigma: Draw σ evenly from its range, as validation does, and not low levels more often.
        wrong_kernels: The share of samples whose kernel is given a little wrong. With any, σ is a
            map that allows for such errors, as it is in `deblur`.
        jpeg: The share of samples that go through JPEG, whose errors then count in σ.
    """

    sigma: tuple[float, float] = (5.0, 55.0)
    clipped: float = 0.0
    blurs: list[str] | None = None
    kernel_size: int = 25
    periodic: bool = False
    noise: dict[str, float] | None = None
    tolerance: float = 0.0
    even_sigma: bool = False
    wrong_kernels: float = 0.0
    jpeg: float = 0.0

    def __post_init__(self) -> None:
        for kind, share in (self.noise or {}).items():
            check_choice(kind, KINDS, "each kind of noise")
            check_number(share, f"the share of {kind}")
        for kind in self.blurs or ():
            check_choice(kind, BLURS, "each of blurs")
        shares = {name: getattr(self, name) for name in ("clipped", "wrong_kernels", "jpeg")}
        (low, high), size = self.sigma, self.kernel_size
        require_all(
            (0 <= low <= high < math.inf, f"sigma must be 0 <= low <= high; got {self.sigma}"),
            (0 <= self.tolerance < math.inf, f"tolerance must be 0 or more; got {self.tolerance}"),
            *((0 <= x <= 1, f"{name} must be in [0, 1]; got {x}") for name, x in shares.items()),
            (size >= 9 and size % 2, "kernel_size must be odd and at least 9"),
            (self.blurs or not self.wrong_kernels, "wrong_kernels needs blurs"),
            (not self.noise or not (self.blurs or self.jpeg), "noise rules out blurs and jpeg"),
            (not self.noise or not self.even_sigma, "noise rules out even_sigma"),
        )

    @property
    def levels(self) -> tuple[float, float]:
        """``sigma`` on [0, 1]."""
        return self.sigma[0] / 255, self.sigma[1] / 255

    @property
    def margin(self) -> int:
        """How many more pixels each way the image needs than the sample has."""
        return self.kernel_size - 1 if self.blurs and not self.periodic else 0


@dataclass(frozen=True)
class Cropping:
    """How patches are cut and varied.

    Args:
        patch_size: The side of a clean patch. That of a volume is as deep, if every volume is.
        min_scale: Half of the patches are shrunk, by a factor down to this one.
        recolor: Vary brightness, contrast, saturation and the order of the channels.
        seamless: Shade each patch so that its opposite edges meet, and solve it as a periodic
            one. That saves the margin of an open boundary, which the layer keeps all the same.
    """

    patch_size: int = 48
    min_scale: float = 1.0
    recolor: bool = False
    seamless: bool = False

    def __post_init__(self) -> None:
        check_count(self.patch_size, "patch_size")
        require_all((0 < self.min_scale <= 1, f"min_scale must be in (0, 1]; got {self.min_scale}"))


def check_together(sources: Sources, degradation: Degradation, cropping: Cropping) -> None:
    paired, blurs, noise = sources.degraded is not None, degradation.blurs, degradation.noise
    simulated = blurs or noise or degradation.even_sigma or degradation.jpeg or cropping.recolor
    fits = degradation.kernel_size <= cropping.patch_size
    require_all(
        (
            not (paired and simulated),
            "degraded rules out blurs, noise, even_sigma, jpeg and recolor",
        ),
        (not blurs or fits, "kernel_size must be at most patch_size"),
        (
            not cropping.seamless or not (blurs or paired or noise),
            "seamless is for white noise alone",
        ),
        (
            bool(sources.pairs) == ("pairs" in (noise or ())),
            "pairs and noise.pairs need each other",
        ),
    )
