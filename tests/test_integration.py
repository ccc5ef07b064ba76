"""Inside networks and other libraries."""

import pytest
import torch
import torchvision
from torch import nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from vtv_torch import VTVSplitBregman
from vtv_torch.functional import split_bregman
from vtv_torch.transforms import Denoise

from .helpers import close, noisy, photo, psnr


def test_lam_per_channel_and_per_sample():
    image, lam = torch.rand(2, 4, 9, 10), 0.05 * torch.rand(2, 4, 9)
    by_channel, by_plane = (
        VTVSplitBregman(lam[:1], 0.45, channels=4)(image),
        split_bregman(image, lam, 0.45),
    )
    for channel in range(4):
        close(by_channel[:, channel], VTVSplitBregman(lam[0, channel], 0.45)(image[:, channel]))
        close(by_plane[1, channel], VTVSplitBregman(lam[1, channel], 0.45)(image[1, channel]))


def fit(parameters, loss, steps, rate):
    optimiser, values = torch.optim.Adam(parameters, rate), []
    for _ in range(steps):
        optimiser.zero_grad()
        values.append(loss())
        values[-1].backward()
        optimiser.step()
    return values[0].item(), values[-1].item()


def test_it_trains_inside_a_resnet():
    model = torchvision.models.resnet18(num_classes=4)
    layer = VTVSplitBregman(iterations=2, learnable=True, channels=64)
    model.layer1 = nn.Sequential(model.layer1, layer)
    images, labels = torch.rand(8, 3, 32, 32), torch.arange(8) % 4
    first, last = fit(
        [*layer.parameters(), *model.conv1.parameters()],
        lambda: nn.functional.cross_entropy(model(images), labels),
        steps=8,
        rate=0.01,
    )
    assert last < 0.9 * first and model.conv1.weight.grad.abs().sum() > 0
    assert layer.lam.shape == (2, 64, 9) and layer.lam[0, :, 0].std() > 1e-4


def test_a_network_learns_to_predict_lam():
    clean, network = photo(1, 48, 48)[None], nn.Conv2d(1, 1, 3, padding=1)
    f = noisy(clean, 0.1)

    def loss():
        return (split_bregman(f, 0.002 * network(f).exp()) - clean).square().mean()

    first, last = fit(network.parameters(), loss, steps=25, rate=0.1)
    assert last < 0.6 * first


def test_as_a_torchvision_transform(layer):
    clean = photo(3, 32, 40)
    picture = v2.functional.to_pil_image(clean)
    steps = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
    close(v2.Compose([*steps, layer])(picture), layer(clean))
    mask = tv_tensors.Mask(torch.ones(32, 40))
    image, same, label = v2.Compose([*steps, Denoise(layer, 0.05)])(picture, mask, 7)
    assert isinstance(image, tv_tensors.Image) and not image.requires_grad
    assert label == 7 and torch.equal(same, mask)
    close(image.as_subclass(torch.Tensor), layer(clean, 0.05))


@pytest.mark.filterwarnings("ignore")
def test_as_deepinvs_plug_and_play_denoiser(layer):
    import deepinv

    clean = photo(3, 48, 48)[None]
    blur = deepinv.physics.blur.gaussian_blur(sigma=(1.5, 1.5))
    physics = deepinv.physics.BlurFFT(clean.shape[1:], blur)
    y = noisy(physics(clean), 0.02)
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(layer),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 4.0, "g_param": 0.03},
        max_iter=8,
    )
    assert psnr(solver(y, physics), clean) > psnr(y, clean) + 1.5
