"""The paper's own figures."""

import pytest

from vtv_torch.paper import experiments

from ..helpers import DATA, needs_data


@needs_data
@pytest.mark.parametrize("task", experiments.TASKS)
@pytest.mark.parametrize("name", ["house", "couple", "boat"])
def test_the_papers_tables(task, name):
    ours = experiments.run_experiment(experiments.load_images(DATA)[name], task, draws=3).psnr
    paper = experiments.printed(task, name)
    assert ours["degraded"] == pytest.approx(paper["degraded"], abs=0.06)
    assert ours["(13)"] >= paper["(13)"] - 0.12
    assert ours["(17)"] >= paper["(17)"] - 0.12
