"""`PlugAndPlay` and `reconstruct`."""

import pickle

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from skimage.data import shepp_logan_phantom

import vtv_torch as vtv
from vtv_torch import PlugAndPlay, VTVSplitBregman, data_terms, kernels, reconstruct
from vtv_torch.cli import main
from vtv_torch.operators import Bayer, Downsample, Fourier, Linear, Matrix

from ..helpers import (
    as_array,
    blobs,
    close,
    decibels,
    make_layer,
    noisy,
    perturbed,
    photo,
    psnr,
    uneven_kernel,
)


def test_enlarging_beats_bicubic():
    x = photo(3, 96, 96)
    f = Downsample(3)(x)
    bicubic = F.interpolate(f[None], scale_factor=3, mode="bicubic")[0]
    assert psnr(reconstruct(f, Downsample(3)), x) > psnr(bicubic, x) + 1


def test_a_channels_last_picture_is_refused():
    with pytest.raises(ValueError, match=r"data.*channels-last"):
        reconstruct(as_array(photo(3)), Downsample(2))


def test_demosaicing_beats_opencv():
    import cv2

    x = photo(3)
    f = (Bayer()(x) * 255).round().byte().numpy()
    theirs = cv2.cvtColor(f[0], cv2.COLOR_BayerRGGB2RGB_VNG)[4:-4, 4:-4]
    ours, clean = reconstruct(f[0], Bayer()), 255 * as_array(x)[4:-4, 4:-4]
    assert ours.dtype == np.float32
    assert decibels(ours.transpose(1, 2, 0)[4:-4, 4:-4], clean) > decibels(theirs, clean) + 2


@pytest.mark.filterwarnings("ignore:::deepinv")
def test_deepinvs_physics_are_taken_as_they_are():
    from deepinv import physics

    x = photo(1, 48, 48)[None]
    ct = physics.Tomography(20, 48, normalize=True, noise_model=physics.GaussianNoise(0.002))
    f = ct(x)
    assert psnr(reconstruct(f, ct, 0.002), x) > psnr(ct.fbp(f), x) + 7
    layer = VTVSplitBregman(iterations=4, learnable=True, low_memory=True)
    layer(f, 0.002, operator=ct).square().sum().backward()
    assert layer.strength.learned.grad.norm() > 0
    holes = physics.Inpainting((1, 48, 48), 0.5)
    assert psnr(reconstruct(holes(x), holes), x) > 28


@pytest.mark.parametrize(("scale", "norm"), [(1e-12, 1), (65535, 1e-5), (1e9, 1e6), (-1, 1)])
@pytest.mark.parametrize("model", [None, "fixed"])
def test_any_scale_of_the_data_and_norm_of_the_operator(scale, norm, model):
    x, M = photo(1, 24, 24), torch.randn(300, 576) / 24
    f = noisy(Matrix(M, (24, 24))(x), 0.01)
    expected = reconstruct(f, Matrix(M, (24, 24)), 0.01, model=model)
    size = scale * norm
    actual = (
        reconstruct(size * f, Matrix(norm * M, (24, 24)), 0.01 * abs(size), model=model) / scale
    )
    assert psnr(expected, x) > 28
    assert psnr(actual, expected.clamp(0, 1)) > (55 if scale > 0 else 35)


@pytest.mark.parametrize("value", [0.0, 0.5])
@pytest.mark.parametrize("sigma", [None, 0, 0.1])
def test_a_flat_image_stays_flat(value, sigma):
    for A in (Downsample(2), Downsample(2, torch.ones(2, 2) / 4)):
        close(reconstruct(torch.full((10, 10), value), A, sigma), torch.full((20, 20), value), 1e-3)


def test_complex_images_and_coils():
    ramp = torch.linspace(-1, 1, 64)
    x, coils = (
        photo(1, 64, 64)[0] * (1j * ramp).exp(),
        torch.stack([1 + ramp, 1j - 1j * ramp])[:, None].expand(-1, 64, -1),
    )
    A = Fourier(((torch.arange(64) % 3 == 0) | (ramp.abs() < 0.15))[None], coils)
    f = A(x).numpy()
    given, u = f.copy(), reconstruct(f, A)
    assert u.dtype == np.complex64 and np.array_equal(f, given)
    assert decibels(abs(u), abs(x), 1) > 27


def test_it_removes_the_ghosts_of_every_fourth_line():
    x = F.interpolate(torch.tensor(shepp_logan_phantom()).float()[None, None], 128, mode="area")[0]
    lines = torch.arange(128)
    A = Fourier(((lines % 4 == 0) | ((lines - 64).abs() < 6))[None], real=True)
    assert psnr(reconstruct(A(x), A), x) > psnr(A.adjoint(A(x)), x) + 8


def test_strength_and_bounds():
    f = noisy(Downsample(2)(photo(1, 48, 48)), 0.03)
    weak, strong = (reconstruct(f, Downsample(2), 0.03, strength=x) for x in (0.5, 2))
    assert strong.diff().abs().mean() < 0.8 * weak.diff().abs().mean()
    u = reconstruct(f, Downsample(2), 0.03, bounds=(0.25, 0.5))
    assert (u.min(), u.max()) == (0.25, 0.5) and not u.requires_grad


def test_it_takes_a_kernel_and_a_mask_as_the_layer_does():
    kernel, seen, model = (
        kernels.motion_kernel(9, 30),
        torch.rand(92, 120) < 0.8,
        PlugAndPlay("gray"),
    )
    clean, f = kernels.trim(photo(), kernel), noisy(kernels.blur(photo(), kernel), 0.01)
    for image, given in (
        (f, {"kernel": kernel}),
        (f, {"kernel": kernel, "mask": seen}),
        (clean, {"mask": seen}),
    ):
        image = torch.where(given.get("mask", seen | True), image, torch.nan)
        fixed = psnr(VTVSplitBregman()(image, 0.01, **given), clean)
        assert psnr(model(image, 0.01, **given), clean) > fixed + 0.5
    close(model(f, 0.05), model.denoiser(f, 0.05), 0)


def test_it_takes_any_data_term():
    kernel, model = kernels.gaussian_kernel(1.2), PlugAndPlay("gray")
    clean, blurred = kernels.trim(photo(), kernel), kernels.blur(photo(), kernel)
    counts = torch.poisson(200 * blurred)
    u = model(counts, kernel=kernel, data_term=data_terms.Poisson(), bounds=(0, None))
    assert psnr(u / 200, clean) > psnr(counts / 200, clean) + 3
    for image, given in ((blurred, kernel), (clean, None)):
        f = torch.where(torch.rand_like(image) < 0.1, 1, image)
        assert psnr(model(f, kernel=given, data_term=data_terms.L1()), clean) > 26


def test_volumes():
    x, A = blobs(8, 16, 16), Fourier(torch.rand(8, 16, 16) < 0.4, real=True, dims=3)
    A.mask[3:6, 6:11, 6:11] = True
    u = reconstruct(A(x), A, model=PlugAndPlay(VTVSplitBregman(dims=3)))
    assert psnr(u, x) > psnr(A.adjoint(A(x)), x) + 3


def test_samples_stay_apart_and_a_callback_sees_them():
    f, seen = torch.rand(2, 1, 12, 12) * torch.tensor([1, 50])[:, None, None, None], []
    model, kernels = PlugAndPlay("gray", 3), uneven_kernel(2, 3, 3)
    result = model.solve(f, [0.02, 3], kernels, callback=lambda k, u: seen.append(u))
    close(result.image[1:], model(f[1:], 3, kernels[1:]), 1e-3)
    assert len(seen) == 3 == result.iterations[0] and torch.equal(seen[-1], result.image)


@pytest.mark.parametrize("closed_form", [False, True])
def test_gradcheck(closed_form):
    model = PlugAndPlay(make_layer("learnable"), 2, learnable=True).double()
    names, parameters = zip(*model.named_parameters(), strict=True)

    def call(f, sigma, mask, *values):
        A = Fourier(mask, real=True)
        arguments = {"operator": A if closed_form else Linear(A, (1, 6, 8), A.adjoint)}
        return torch.func.functional_call(
            model, dict(zip(names, values, strict=True)), (f, sigma), arguments
        )

    given = torch.rand(2, 1, 6, 8, dtype=torch.cdouble), torch.tensor([0.02, 0.1]), torch.rand(6, 8)
    inputs = [x.to(torch.promote_types(x.dtype, torch.double)).requires_grad_() for x in given]
    assert torch.autograd.gradcheck(
        call, (*inputs, *parameters), eps=1e-7, atol=1e-4, fast_mode=True
    )


def test_only_a_learnable_one_trains():
    assert not any(x.requires_grad for x in PlugAndPlay("gray").parameters())
    x, model = photo(1, 48, 48), PlugAndPlay("gray", 2, learnable=True)
    f, optimizer, losses = Downsample(2)(x), torch.optim.Adam(model.parameters(), 1e-3), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(F.mse_loss(model(f, 0.01, operator=Downsample(2)), x))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.95 * losses[0] and all(x.grad.any() for x in model.parameters())


@pytest.mark.parametrize("learnable", [False, True])
def test_it_is_saved_with_its_denoiser(learnable, tmp_path):
    model, f = perturbed(PlugAndPlay("gray-small", 3, learnable=learnable)), torch.rand(8, 8)
    model.save_pretrained(path := tmp_path / "w.safetensors")
    expected = model(f, operator=Downsample(2))
    for other in (PlugAndPlay.from_pretrained(path), pickle.loads(pickle.dumps(model))):
        close(other(f, operator=Downsample(2)), expected, 0)
        assert {x.requires_grad for x in other.parameters()} == {learnable}
    close(
        reconstruct(f, Downsample(2), 0.1, model=path),
        model(f, 0.1, operator=Downsample(2)).detach(),
        1e-6,
    )
    with pytest.raises(ValueError, match="holds a PlugAndPlay"):
        VTVSplitBregman.from_pretrained(path)
    with pytest.raises(ValueError, match="holds a VTVSplitBregman"):
        PlugAndPlay.from_pretrained("gray")


def test_deblur_takes_it_as_a_model():
    kernel, scene = kernels.motion_kernel(7, 30), photo(3, 64, 64)
    clean, f = (
        255 * as_array(x)
        for x in (kernels.trim(scene, kernel), noisy(kernels.blur(scene, kernel), 0.01))
    )
    joint = vtv.deblur(f, kernel, model=PlugAndPlay("color"))
    assert decibels(joint, clean) > decibels(vtv.deblur(f, kernel, model="deblur"), clean) + 0.5


def test_the_command_takes_a_file_of_it(tmp_path, capsys):
    PlugAndPlay("gray-small", 3).save_pretrained(model := tmp_path / "w.safetensors")
    (folder := tmp_path / "clean").mkdir()
    tifffile.imwrite(picture := folder / "a.tif", photo()[0].numpy())
    np.save(kernel := tmp_path / "k.npy", kernels.gaussian_kernel(1.0).numpy())
    given = ["--kernel", str(kernel), "--model", str(model), "--sigma", "2"]
    assert (
        main(["evaluate", "--data", str(folder), *given]) == 0
        and "PSNR" in capsys.readouterr().out.upper()
    )
    assert main(["deblur", str(picture), *given, "-o", str(tmp_path / "b.npy")]) == 0
    assert np.load(tmp_path / "b.npy").shape == (96, 128)
