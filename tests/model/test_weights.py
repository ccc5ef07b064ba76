"""Weights files, and the stored files of every released format."""

import json

import pytest
import safetensors.torch
import torch

from vtv_torch import VTVSplitBregman, pretrained_names
from vtv_torch.model import weights

from ..helpers import FIXTURES, ROOT, close, perturbed


def test_saved_weights_give_the_same_output(layer, tmp_path):
    layer.save_pretrained(tmp_path / "w.safetensors")
    image = torch.rand(3, 9, 10)
    assert torch.equal(
        VTVSplitBregman.from_pretrained(tmp_path / "w.safetensors")(image), layer(image)
    )


def test_every_argument_is_saved(tmp_path):
    layer = VTVSplitBregman(
        torch.rand(2, 4, 3) + 0.01,
        [0.3, 0.4, 0.5],
        tol=1e-3,
        learnable=True,
        update="simplified",
        boundary="periodic",
        filters=torch.rand(3, 2, 3),
        channels=4,
        nominal_sigma=0.05,
    )
    perturbed(layer).double().save_pretrained(tmp_path / "w")
    loaded, image = (
        VTVSplitBregman.from_pretrained(str(tmp_path / "w")),
        torch.rand(4, 7, 8).double(),
    )
    assert loaded.config == layer.config and torch.equal(loaded(image, 0.1), layer(image, 0.1))


def test_an_existing_file_is_kept(tmp_path):
    path = tmp_path / "w.safetensors"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match=r"w\.safetensors"):
        VTVSplitBregman().save_pretrained(path)
    assert path.read_text() == "mine"
    VTVSplitBregman(iterations=2).save_pretrained(path, overwrite=True)
    assert VTVSplitBregman.from_pretrained(path).iterations == 2
    assert list(tmp_path.iterdir()) == [path]


def test_shipped_models_are_small_and_come_from_their_configs():
    import yaml

    assert pretrained_names() == [
        "color",
        "color-camera",
        "color-camera-fast",
        "color-large",
        "color-real",
        "color-small",
        "deblur",
        "gray",
        "gray-large",
        "gray-real",
        "gray-small",
    ]
    for name in pretrained_names():
        most = 600_000 if name == "color-large" else 500_000  # it may have 150,000 parameters
        assert weights.locate(name).stat().st_size < most
        asked = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text("utf-8"))["model"][
            "layer"
        ]
        asked.pop("weights", None)  # the model that it started from
        assert asked.items() <= VTVSplitBregman.from_pretrained(name).config.items()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "pt"}, "another program's"),
        ({"format_version": "5"}, "format 5 is newer.*upgrade"),
        ({"config": "{"}, "not usable"),
        ({"config": json.dumps({"iterations": 3, "learnable": True})}, "do not fit"),
        ({"config": json.dumps({"colour": True})}, "colour"),
    ],
)
def test_foreign_files(change, message, tmp_path):
    metadata = {"format": "vtv-torch", "format_version": "1", "config": "{}"} | change
    safetensors.torch.save_file(
        VTVSplitBregman().state_dict(), tmp_path / "odd.safetensors", metadata
    )
    with pytest.raises(ValueError, match=rf"odd\.safetensors: .*{message}"):
        VTVSplitBregman.from_pretrained(tmp_path / "odd.safetensors")


def test_truncated_pickled_and_missing_files(tmp_path):
    (tmp_path / "cut").write_bytes(weights.locate("gray").read_bytes()[:-9])
    torch.save({}, tmp_path / "pickled")
    for name in ("cut", "pickled"):
        with pytest.raises(ValueError, match=f"{name}: truncated, or not a safetensors"):
            VTVSplitBregman.from_pretrained(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"grey: .*shipped model \(color"):
        VTVSplitBregman.from_pretrained("grey")


def test_format_1_still_opens():
    """The weights, checkpoint and config of one short run, with the output that they gave."""
    from vtv_torch.training import RestorationModule

    stored = safetensors.torch.load_file(FIXTURES / "v1" / "example.safetensors")
    from_weights = VTVSplitBregman.from_pretrained(FIXTURES / "v1" / "weights.safetensors")
    from_state = VTVSplitBregman(**from_weights.config)
    from_state.load_state_dict(safetensors.torch.load_file(FIXTURES / "v1" / "weights.safetensors"))
    from_checkpoint = RestorationModule.load_from_checkpoint(
        FIXTURES / "v1" / "last.ckpt", weights_only=True
    )
    for layer in (from_weights, from_state, from_checkpoint):
        close(layer(stored["image"], 0.02, stored["kernel"]), stored["restored"], 1e-4)


def test_format_2_still_opens():
    """A short run with a meter, on 12-bit pairs, with the output that it gave."""
    from vtv_torch.training import RestorationModule

    folder = FIXTURES / "v2"
    stored = safetensors.torch.load_file(folder / "example.safetensors")
    from_weights = VTVSplitBregman.from_pretrained(folder / "weights.safetensors")
    from_checkpoint = RestorationModule.load_from_checkpoint(
        folder / "last.ckpt", weights_only=True
    )
    assert from_weights.config["trained_range"] == [0, 4095]
    for layer in (
        from_weights,
        from_checkpoint,
        torch.load(folder / "layer.pt", weights_only=False),
    ):
        close(layer(stored["image"]), stored["restored"], 1e-4)
