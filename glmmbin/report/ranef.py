"""The predicted random effects, as `ranef()` returns them."""

from collections.abc import Iterator, Mapping

import pandas as pd

from glmmbin.report import format_frame, numbers
from glmmbin.report.printed import Column, Grid, Printed, Section

SHOWN = 60  # levels of each group


class RandomEffects(Printed, Mapping[str, pd.DataFrame]):
    """Maps each group to its posterior means, a frame of levels by effects; `sd` has the sds."""

    def __init__(self, means: dict[str, pd.DataFrame], sd: dict[str, pd.DataFrame]) -> None:
        self._means, self.sd = means, sd

    def __getitem__(self, group: str) -> pd.DataFrame:
        return self._means[group]

    def __iter__(self) -> Iterator[str]:
        return iter(self._means)

    def __len__(self) -> int:
        return len(self._means)

    def to_frame(self) -> pd.DataFrame:
        """A row for each effect of each level: `group`, `level`, `term`, `mean`, `sd`."""
        rows = [
            (group, level, term, mean, sd)
            for group, means in self.items()
            for k, term in enumerate(means.columns)
            for level, mean, sd in zip(
                means.index, means.iloc[:, k], self.sd[group].iloc[:, k], strict=True
            )
            if not pd.isna(sd)  # a time at which a series' level has no row
        ]
        return pd.DataFrame(rows, columns=["group", "level", "term", "mean", "sd"])

    def _content(self, whole: bool) -> list[Section]:
        sections: list[Section] = []
        for group, means in self.items():
            shown = len(means) if whole else SHOWN
            columns = format_frame.labels(means.index[:shown])
            for k, term in enumerate(means.columns if whole else means.columns[:SHOWN]):
                mean, sd = means.iloc[:shown, k], self.sd[group].iloc[:shown, k]
                columns.append(Column(term, numbers.aligned(mean, judge=sd)))
                columns.append(Column("sd", numbers.aligned(sd)))
            rest = [f"... and {len(means) - shown:,} more levels"] if len(means) > shown else []
            sections.append([Grid(columns), *rest])
        return sections or [["No random effects."]]
