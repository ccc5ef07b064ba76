"""The form of a result. It imports nothing, so that `gpu` runs where few packages are."""

from dataclasses import dataclass


@dataclass
class Table:
    title: str
    method: str
    rows: list[list[str]]  # the first is the header

    def markdown(self) -> str:
        header, *rows = self.rows
        lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"## {self.title}\n\n{self.method}\n\n{body}"
