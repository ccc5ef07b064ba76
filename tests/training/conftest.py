import pytest
from PIL import Image

from ..helpers import photo


@pytest.fixture
def folder(tmp_path):
    """Five pictures, among the stray files of a real folder."""
    path = tmp_path / "clean"
    (path / "sub").mkdir(parents=True)
    for i, piece in enumerate(photo(1, 40, 200)[0].split(40, dim=1)):
        Image.fromarray((piece * 255).byte().numpy()).save(path / f"{i}.{'PNG' if i else 'bmp'}")
    for stray in (".DS_Store", "Thumbs.db", "notes.txt", "._0.png"):
        (path / stray).write_text("stray")
    return path


@pytest.fixture(autouse=True)
def without_plots(request, monkeypatch):
    """Drawing the parameters takes longer than most runs. One module checks the drawings."""
    if request.path.name != "test_whole_models.py":
        for module in ("callbacks", "module"):
            monkeypatch.setattr(f"vtv_torch.training.{module}.save_plot", lambda *_: None)
