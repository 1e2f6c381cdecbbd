"""Figures as the manual shows them."""

from collections.abc import Iterable, Mapping


def print_table(rows: Iterable[Mapping[str, object]], columns: Iterable[str] = ()) -> None:
    """A Markdown table of these ``columns``, or of all. A row may lack some."""
    rows = list(rows)
    columns = list(columns or dict.fromkeys(column for row in rows for column in row))
    lines = ["| " + " | ".join(str(row.get(column, "")) for column in columns) + " |" for row in rows]
    print("", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", *lines, "", sep="\n", flush=True)


def change(share: float) -> str:
    """As in +12%, -3% and 0%."""
    return f"{share:+.0%}" if round(100 * share) else "0%"


def span(values: Iterable[float], digits: int = 1) -> str:
    """As in 1.2 to 2.4."""
    values = list(values)
    return " to ".join(dict.fromkeys(f"{end:.{digits}f}" for end in (min(values), max(values))))
