"""The paper's tables from the outcomes of its experiments, with its own figures beside ours."""

from collections.abc import Iterable
from statistics import mean

from .experiments import LEARNED, Outcome, printed

Row = dict[str, float]


def _cells(ours: Row, paper: Row, columns: Iterable[str]) -> list[str]:
    return [" / ".join(f"{x[k]:.2f}" for x in (ours, paper) if k in x) for k in columns]


def _over(rows: list[Row], factor: float = 1) -> Row:
    return {key: factor * mean(row[key] for row in rows) for key in rows[0]}


def _times(outcomes: list[Outcome], factor: float, paper: Row) -> list[list[str]]:
    columns = outcomes[0].psnr
    plain = _over([x.seconds for x in outcomes], factor)
    fused = _over([x.with_kernels for x in outcomes], factor)
    return [
        ["seconds", *_cells(plain, paper, columns)],
        ["with our kernels", *_cells(fused, {}, columns)],
    ]


def by_image(task: str, outcomes: dict[str, Outcome]) -> list[list[str]]:
    """The header and the rows. The seconds are for six images, as the paper's are."""
    ours, paper = [x.psnr for x in outcomes.values()], [printed(task, x) for x in outcomes]
    columns, is_paper = [*ours[0]], all(paper)
    rows = [
        [name, *_cells(a, b, columns)] for name, a, b in zip(outcomes, ours, paper, strict=True)
    ]
    rows.append(["average", *_cells(_over(ours), _over(paper), columns)])
    rows += [["the paper's six", *_cells({}, printed(task, "average"), columns)]] * is_paper
    times = _times([*outcomes.values()], 6, printed(task, "seconds") if is_paper else {})
    return [["image", *columns], *rows, *times]


def summary(task: str, outcomes: list[Outcome]) -> list[list[str]]:
    """For many pictures: the means, and how often each of the paper's methods is the best."""
    columns = [*outcomes[0].psnr]
    rivals = [x for x in columns if x not in ("degraded", LEARNED[task])]
    best = [max(rivals, key=x.psnr.__getitem__) for x in outcomes]
    wins = {name: best.count(name) for name in rivals}
    wins[LEARNED[task]] = sum(
        x.psnr[LEARNED[task]] > x.psnr[k] for x, k in zip(outcomes, best, strict=True)
    )
    return [
        [f"{len(outcomes)} pictures", *columns],
        ["average", *_cells(_over([x.psnr for x in outcomes]), {}, columns)],
        ["best on", *(f"{wins[x] / len(best):.0%}" if x in wins else "" for x in columns)],
        *_times(outcomes, 1, {}),
    ]
