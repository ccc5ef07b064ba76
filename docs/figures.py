"""Draw the manual's pictures into docs/images, from scikit-image's examples."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
import torch
import torch.nn.functional as F
from deepinv.physics import Tomography
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from torch import Tensor

from benchmarks.deconvolution import lucy, pixels, shot
from benchmarks.scenes import shake, specimen
from vtv_torch import (
    PlugAndPlay,
    VTVSplitBregman,
    data_terms,
    deblur,
    denoise,
    operators,
    reconstruct,
)
from vtv_torch.io import example_path, read_image
from vtv_torch.kernels import blur, gaussian_kernel, microscope_psf, motion_kernel, trim
from vtv_torch.metrics import psnr
from vtv_torch.training import simulator
from vtv_torch.training.draws import seeded

SIGMA = 25 / 255
SEED = 2  # of the camera in the first picture
Row = tuple[Tensor, dict[str, Tensor]]  # a clean image, and the titled images to compare with it


def crop(name: str, top: int, left: int, side: int) -> Tensor:
    return read_image(example_path(name))[:, top : top + side, left : left + side]


def noisy(clean: Tensor, sigma: float = SIGMA) -> Tensor:
    return clean + sigma * torch.randn_like(clean)


def save(name: str, rows: list[Row], inches: float, side_by_side: int = 1) -> None:
    lines, columns = len(rows) // side_by_side, len(rows[0][1]) * side_by_side
    figure = Figure((inches * columns, (inches + 0.25) * lines), layout="constrained")
    grid = figure.subplots(lines, columns, squeeze=False).reshape(len(rows), -1)
    for line, (clean, images) in zip(grid, rows, strict=True):
        for axes in line:
            axes.set_axis_off()
        for axes, (title, image) in zip(line, images.items(), strict=False):
            shown = image.clamp(0, 1)
            axes.imshow(shown.permute(1, 2, 0), cmap="gray", vmin=0, vmax=1)
            score = "" if image is clean else f": {psnr(shown, clean):.1f} dB"
            axes.set_title(title + score, fontsize=10)
    figure.savefig(Path(__file__).parent / "images" / name, dpi=100, pil_kwargs={"quality": 88})


def before_and_after() -> None:
    with seeded(0, SEED):
        clean, f = simulator.camera(crop("astronaut", 20, 70, 320))
    titled = {"simulated camera noise": f, "vtv denoise": denoise(f)}
    save("before-after.jpg", [(clean, titled)], 4)


def own_data() -> None:
    """It needs the run that the page "Your own data" makes, in the working folder."""
    weights = Path("runs/default/weights.safetensors")
    if weights.exists():
        clean, f = (
            400 + 3200 * crop("camera", 0, 0, 256),
            torch.from_numpy(tifffile.imread("new/camera.tif") / 1)[None],
        )
        results = {"gray": denoise(f, model="gray"), "trained further": denoise(f, model=weights)}
        save(
            "own-data.jpg",
            [(clean / 4095, {k: x / 4095 for k, x in ({"noisy": f} | results).items()})],
            2.8,
        )


def parameters() -> None:
    clean = crop("camera", 90, 190, 160)
    f, lam = noisy(clean), VTVSplitBregman().lam[0]
    rows = [
        {f"σ = {s}": VTVSplitBregman()(f, s / 255) for s in (10, 25, 50, 100)},
        {
            f"λ low ×{low}, high ×{high}": VTVSplitBregman(
                lam * torch.tensor([low] + [high] * 8), iterations=60
            )(f)
            for low, high in ((1, 1), (6, 0), (6, 1), (0, 4))
        },
        {f"γ = {g}, 10 iterations": VTVSplitBregman(gamma=g)(f) for g in (0.02, 0.45, 3, 20)},
        {f"iterations = {n}": VTVSplitBregman(iterations=n)(f) for n in (1, 3, 10, 100)},
    ]
    save("parameters.jpg", [(clean, row) for row in rows], 2.4)


def models() -> None:
    rows = []
    for clean in (
        crop("rocket", 20, 220, 160),
        crop("text", 5, 120, 160),
        crop("grass", 0, 0, 160),
        crop("astronaut", 300, 100, 160),
    ):
        f, name = noisy(clean), "gray" if len(clean) == 1 else "color"
        names = f"{name}-small", name, f"{name}-large"
        results = {n: VTVSplitBregman.from_pretrained(n)(f, SIGMA) for n in names}
        rows.append((clean, {"clean": clean, "noisy": f} | results))
    scene, kernel = crop("camera", 80, 180, 180), motion_kernel(19, 30)
    clean, f = trim(scene, kernel), noisy(blur(scene, kernel), 0.01)
    layers = {"fixed": VTVSplitBregman(), "deblur": VTVSplitBregman.from_pretrained("deblur")}
    results = {name: layer(f, 0.01, kernel) for name, layer in layers.items()}
    save("models.jpg", [*rows, (clean, {"clean": clean, "blurred": f} | results)], 2.3)


def inverse_problems() -> None:
    face, man = crop("astronaut", 70, 160, 144), crop("camera", 90, 190, 144)
    small, bayer, ct = (
        operators.Downsample(3),
        operators.Bayer(),
        Tomography(30, 144, normalize=True),
    )
    radius = torch.hypot(*torch.meshgrid(*[torch.linspace(-1, 1, 144)] * 2, indexing="ij"))
    mri = operators.Fourier(torch.rand(144, 144) * radius < 0.1, real=True)
    phantom = F.interpolate(
        torch.tensor(shepp_logan_phantom()).float()[None, None], 144, mode="area"
    )
    sinogram, psf, prior = noisy(ct.A(phantom), 0.002), gaussian_kernel(1.5), PlugAndPlay("gray")
    counts = torch.poisson(100 * blur(man, psf))
    salted = torch.where(torch.rand_like(man) < 0.2, torch.rand_like(man).round(), man)
    tasks = [
        (
            face,
            "bicubic ×3",
            F.interpolate(small(face)[None], 144, mode="bicubic")[0],
            reconstruct(small(face), small),
        ),
        (face, "Bayer mosaic", bayer.adjoint(bayer(face)), reconstruct(bayer(face), bayer)),
        (man, "MRI, zero-filled", mri.adjoint(mri(man)), reconstruct(mri(man), mri)),
        (
            phantom[0],
            "CT, FBP of 30 views",
            ct.fbp(sinogram)[0],
            reconstruct(sinogram, ct, 0.002)[0],
        ),
        (
            trim(man, psf),
            "blur, 100 photons",
            counts / 100,
            prior(counts, kernel=psf, data_term=data_terms.Poisson()) / 100,
        ),
        (man, "salt and pepper", salted, prior(salted, data_term=data_terms.L1())),
    ]
    rows = [(clean, {name: plain, "restored": u}) for clean, name, plain, u in tasks]
    save("inverse-problems.jpg", rows, 2.4, side_by_side=2)


def deconvolution() -> None:
    """Each row is shown on one scale. Richardson–Lucy has 30 steps, on a mirrored margin."""
    random, path = np.random.default_rng(1), shake(23, np.random.default_rng(3))
    scene = 0.8 * pixels(crop("astronaut", 20, 100, 280))
    scene[60:63, 230:233] = 20_000
    photo = np.rint(random.normal(shot(scene, path).blurred, 2)).clip(0, 255).astype(np.uint8)
    sky = 100 + 3e5 * random.random((180, 180)) ** 8 * (random.random((180, 180)) < 0.005)
    seeing = (1 + np.hypot(*np.mgrid[-30:31, -30:31]) ** 2 / 7) ** -2.5
    stars, spot = (
        random.poisson(shot(sky, seeing / seeing.sum()).blurred) * 1.0,
        gaussian_kernel(1.3).numpy(),
    )
    psf = microscope_psf(1.2, 520, (0.25, 0.12, 0.12), immersion=1.33).numpy()
    cells = shot(specimen("membranes", (56, 150, 150), random), psf).blurred
    stack = random.poisson(cells.clip(0) * (200 / cells.max())) * 1.0
    rows: list[tuple[dict[str, np.ndarray], Callable[[np.ndarray], np.ndarray]]] = [
        (
            {
                "shaken": photo,
                "Richardson–Lucy, given the kernel": lucy(photo, path),
                "deblur, with no kernel": deblur(photo),
            },
            lambda x: x / 255,
        ),
        (
            {
                "stars, under a kernel that lacks their wings": stars,
                "Richardson–Lucy": lucy(stars, spot),
                "deblur": deblur(stars, spot),
            },
            lambda x: np.arcsinh(x / 100) / 5,
        ),
        (
            {
                "a slice of a wide-field stack": stack,
                "Richardson–Lucy": lucy(stack, psf),
                "deblur": deblur(stack, psf, axes="ZYX"),
            },
            lambda x: x[len(x) // 2] / 700,
        ),
    ]
    figure = Figure((9.6, 10.2), layout="constrained")
    for line, (images, shown) in zip(figure.subplots(3, 3), rows, strict=True):
        for axes, (title, image) in zip(line, images.items(), strict=True):
            axes.imshow(shown(image).clip(0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images/deconvolution.jpg", pil_kwargs={"quality": 88})


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    before_and_after()
    own_data()
    parameters()
    models()
    inverse_problems()
    deconvolution()
