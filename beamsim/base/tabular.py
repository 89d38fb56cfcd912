"""Results that show as a table in a notebook, and become a DataFrame in one call."""

from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _ROWS_IF_CUT = 60, 10


class Tabular:
    """A subclass defines `_table`. A notebook shows its `_main_columns`, or by default all."""

    _main_columns: ClassVar[tuple[str, ...]] = ()

    def to_frame(self) -> "pd.DataFrame":
        """All of it as a pandas DataFrame, whose columns are named as in files and JSON."""
        import pandas as pd

        frame = pd.DataFrame(self._table())
        # What was never observed is None. Alone in a column, that would not count as a number.
        return frame.astype({name: float for name in frame if frame[name].isna().all()})

    def _table(self) -> Any:
        """A mapping of columns, or a list of rows that are mappings."""
        return [vars(self)]

    def _repr_html_(self) -> str:
        frame = self.to_frame().dropna(axis="columns", how="all")
        if self._main_columns:
            frame = frame[[name for name in self._main_columns if name in frame]]
        return html_table(frame)


def html_table(frame: "pd.DataFrame") -> str:
    """Its text is escaped, and a long one shows only its ends."""
    is_cut = len(frame) > _MOST_ROWS
    return frame.to_html(
        index=False,
        max_rows=_ROWS_IF_CUT if is_cut else None,
        show_dimensions=is_cut,
        na_rep="",
        float_format=lambda x: f"{x:.3f}" if 1e-3 <= abs(x) < 1e7 or not x else f"{x:.3g}",
        classes="tex2jax_ignore mathjax_ignore",  # Dollar signs in names are no formula.
        border=0,
    )
