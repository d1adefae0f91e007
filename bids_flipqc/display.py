"""How the public results show themselves at a prompt and in a notebook."""

from collections.abc import Callable, Iterable, Mapping
from html import escape
from itertools import islice
from typing import ClassVar, Self

# Data URIs by caption. None stands for a figure that could not be drawn.
Figures = Mapping[str, str | None]
# A notebook stays readable, and small, with no more lines than this under a result.
_MAX_REMARKS = 12


class Displayed:
    """Gives a frozen dataclass with ``repr=False`` a one-line ``repr``, and HTML with its figures.

    `_shown` names the attributes that both give. The figures are no field, so they take no part in
    comparisons, in ``asdict`` or in the stored results.
    """

    _shown: ClassVar[tuple[str, ...]]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_brief(value)}" for name, value in self._values().items())
        return f"{type(self).__name__}({shown})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align: left">{name}</th><td style="text-align: left">'
            f"{escape(value if isinstance(value, str) else _brief(value).strip('<>'))}</td></tr>"
            for name, value in self._values().items()
        )
        remarks = iter(self._remarks())
        lines = list(islice(remarks, _MAX_REMARKS))
        if n_others := sum(1 for _ in remarks):
            lines.append(f"And {n_others:,} more.")
        items = "".join(f"<li>{escape(line)}</li>" for line in lines)
        figures = "".join(
            f'<p>{escape(caption)}<br><img src="{uri}" alt="{escape(caption)}" '
            'style="max-width: 100%"></p>'
            for caption, uri in self._figures().items()
        )
        name = type(self).__name__
        return f"<div><strong>{name}</strong><table>{rows}</table><ul>{items}</ul>{figures}</div>"

    def _values(self) -> dict[str, object]:
        values = {name: getattr(self, name) for name in self._shown}
        return {name: value for name, value in values.items() if value not in (None, ())}

    def _remarks(self) -> Iterable[str]:
        """Return the lines under the table: by default the reason and the findings, if any."""
        reason, findings = getattr(self, "reason", None), getattr(self, "findings", ())
        lines = [f"{each.code}: {each.message}" for each in findings if each.message != reason]
        return [reason, *lines] if reason else lines

    def _figures(self) -> Mapping[str, str]:
        """Return the data URIs by their captions. Each has its L and R in its pixels."""
        figures = self.__dict__.get("_illustration", {})
        if callable(figures):
            figures = self.__dict__["_illustration"] = figures()
        return {caption: uri for caption, uri in figures.items() if uri}

    def _illustrated(self, figures: Figures | Callable[[], Figures]) -> Self:
        """Attach figures, or a picklable function that draws them when they are first shown."""
        self.__dict__["_illustration"] = figures
        return self


def _brief(value: object) -> str:
    """Round a number, and count the items of a collection."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, str):
        return repr(str(value))
    return f"<{len(value):,}>" if isinstance(value, tuple | list | dict) else str(value)
