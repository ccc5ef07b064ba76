"""The paper's own figures."""

import pytest

from vtv_torch.paper import experiments

from ..helpers import DATA, needs_data


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("task", experiments.TASKS)
@pytest.mark.parametrize("name", ["house", "couple", "boat"])
def test_the_papers_tables(task, name):
    ours = experiments.run_experiment(experiments.load_images(DATA)[name], task, draws=3).psnr
    paper = experiments.printed(task, name)
    assert ours["degraded"] == pytest.approx(paper["degraded"], abs=0.06)
    assert ours["(13)"] >= paper["(13)"] - 0.12
    assert ours["(17)"] >= paper["(17)"] - 0.12
    for method in {"DTCWT", "LCHMM", "l0-WF", "EDWF"} & {*paper}:
        assert ours[method] == pytest.approx(paper[method], abs=0.3)


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ("denoise", {"degraded": 20.46, "SB": 27.09, "(13)": 27.34, "(17)": 27.62}),
        ("deblur", {"degraded": 22.14, "(13)": 26.81, "(17)": 26.90}),
    ],
)
def test_the_same_experiments_on_a_bundled_picture(task, expected):
    """The figures are those of the code that passes the test above. Their order is the paper's."""
    ours = experiments.run_experiment(experiments.load_images(None)["camera"], task, draws=1).psnr
    assert {name: ours[name] for name in expected} == pytest.approx(expected, abs=0.03)
    assert sorted(expected, key=ours.get) == [*expected] and max(ours, key=ours.get) == "(17)"
