"""A model as a table, as JSON and as a plot, and its predictions as CSV."""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from radar_jax._command.text import csv_cell, printable, width

_LONGEST_NAME = 60


def summary(model: Any) -> str:
    training, score = model.training, model.training["score"]
    left_out = training["rows_without_target"]
    lines = [
        f"Model of {printable(model.target)} from {training['rows']:,} rows"
        + f", leaving out {left_out:,} without a target" * bool(left_out)
        + "."
    ]
    if score is None:
        return f"{lines[0]}\nThere were too few rows to score it."
    loss, constant = score["loss"], score["constant_loss"]
    removed = f"{1 - loss / constant:.3f}" if constant else "undefined"
    lines.append(f"On {score['rows']:,} rows that it had not yet learned from:")
    versus = "against the constant model's"
    if model.classes:
        lines.append(f"  log loss {loss:.4g}, {versus} {constant:.4g} (share removed {removed})")
        lines.append(
            f"  accuracy {score['accuracy']:.3f}, {versus} {score['constant_accuracy']:.3f}"
        )
    else:
        lines.append(f"  RMSE {loss**0.5:.4g}, {versus} {constant**0.5:.4g} (R2 {removed})")
    return "\n".join(lines)


def leading(model: Any, top: int | None) -> tuple[list[dict[str, Any]], int]:
    """The intercept, the `top` terms and all with an interval; and how many that leaves out."""
    rows = model.coefficients().to_pylist()
    end = sum(row["importance"] is None for row in rows) + (top or len(rows))
    kept = rows[:end] + [row for row in rows[end:] if row.get("note") is not None]
    return kept, len(rows) - len(kept)


def _units(model: Any) -> str:
    if len(model.classes) == 2:
        return f"log-odds of {model.target}={model.classes[1]}"
    return "the class's log-odds" if model.classes else model.target


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 23]}...{text[-20:]}"


def _interval(row: dict[str, Any]) -> str:
    if row["low"] is None:
        return printable(f"none: {row['note']}") if row["note"] else ""
    against = f" against {_label(row['against'])}" if row["against"] else ""
    ends = f"{row['low']:.4g} to {row['high']:.4g}"
    return f"{row['estimate']:.4g} ({ends}){against}, p = {row['p_value']:.2g}"


def table(model: Any, top: int | None) -> str:
    rows, hidden = leading(model, top)
    texts = {"term": [_label(row["term"]) for row in rows]}
    if len(model.classes) > 2:
        texts["class"] = [_label(row["class"]) for row in rows]
    numbers = {
        name: ["" if row[name] is None else f"{row[name]:.{digits}g}" for row in rows]
        for name, digits in (("coefficient", 6), ("importance", 4))
    }
    intervals = {"estimate (95% interval)": list(map(_interval, rows))} if "note" in rows[0] else {}
    columns = []
    for name, cells in (texts | numbers | intervals).items():
        widest = max(map(width, [name, *cells]))
        pads = [(cell, " " * (widest - width(cell))) for cell in (name, *cells)]
        columns.append([pad + cell if name in numbers else cell + pad for cell, pad in pads])
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    more = [f"... and {hidden:,} more: see --top."] * bool(hidden)
    units = printable(f"Coefficients are in units of {_units(model)}.")
    return "\n".join([summary(model), units, "", *lines, *more])


def as_json(model: Any, top: int | None) -> str:
    names = "target", "classes", "columns", "training"
    content = {name: getattr(model, name) for name in names}
    return json.dumps(content | {"coefficients": leading(model, top)[0]}, indent=2)


def plot(model: Any, top: int, path: Path) -> None:
    """Bars of signed importance, which all terms share a scale for, with any intervals on it."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install radar_jax with the [plot] extra."
        ) from error

    rows = [row for row in leading(model, top)[0] if row["importance"] is not None]
    inferred = [row for row in rows if row.get("low") is not None]
    heights = [len(rows) + 3, *[3.5] * len(inferred)]
    figure = Figure(figsize=(8, 0.5 + sum(heights) / 4), layout="constrained")
    ax, *others = figure.subplots(
        len(heights), squeeze=False, height_ratios=[len(rows) + 1, *[1] * len(inferred)]
    )[:, 0]
    lengths = [row["importance"] * (1 if row["coefficient"] > 0 else -1) for row in rows]
    bars = ax.barh(range(len(rows)), lengths, color=["C0" if n > 0 else "C1" for n in lengths])
    ax.bar_label(bars, [f"{row['coefficient']:.3g}" for row in rows], padding=3, fontsize=8)
    classes = [f" → {_label(row['class'])}" if len(model.classes) > 2 else "" for row in rows]
    names = [_label(row["term"]) + end for row, end in zip(rows, classes, strict=True)]
    ax.set_yticks(range(len(rows)), names, parse_math=False)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.25)
    ax.set_title("Terms by importance, with their coefficients")
    ax.set_xlabel(_label(f"effect of one standard deviation on {_units(model)}"), parse_math=False)
    for own, row in zip(others, inferred, strict=True):  # each in its own units
        reach = [[row["estimate"] - row["low"]], [row["high"] - row["estimate"]]]
        own.errorbar(row["estimate"], 0, xerr=reach, fmt="o", color="black", capsize=4)
        own.set_yticks([0], [_label(row["term"])], parse_math=False)
        own.set_xlabel("coefficient, with its 95% interval" * (own is others[-1]))
    for each in (ax, *others):
        each.axvline(0, color="0.4", linewidth=0.8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(path, dpi=150)


def write_predictions(model: Any, batches: Iterator[Any]) -> None:
    """Nothing is written until the first rows have been read without fault."""
    import pyarrow as pa
    from pyarrow import compute as pc

    labels, out = pa.array(model.classes, pa.string()), sys.stdout.buffer
    cells = pa.array(map(csv_cell, model.classes), pa.string())
    header = ",".join(map(csv_cell, next(batches).column_names)) + "\n"
    for batch in batches:
        columns = [column.cast(pa.string()) for column in batch.columns]
        if model.classes:
            columns[0] = cells.take(pc.index_in(columns[0], labels))
        lines = pc.binary_join_element_wise(*columns, ",").to_pylist()
        out.write((header + "\n".join([*lines, ""])).encode())
        header = ""
    out.write(header.encode())
