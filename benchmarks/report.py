"""The suite's results as JSON, a Markdown table and plots."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qojax.plot

_COLUMNS = {
    "ns": ("time", lambda ns: f"{ns / 1e6:,.1f} ms" if ns > 1e6 else f"{ns:,.1f} ns"),
    "speed": ("the rival's time over this", "{:.2f}".format),
    "first_s": ("first call", "{:.2f} s".format),
    "first_speed": ("the rival's over this", "{:.2f}".format),
    "bytes": ("memory", lambda size: f"{size / 2**20:,.2f} MiB"),
    "error": ("error", "{:.1e}".format),
    "drift": ("drift", "{:.1e}".format),
}


def table(rows: list[dict]) -> str:
    """Nanoseconds are for a step and member or cell; milliseconds are for a whole solve."""
    lines = [["workload", "contender", *(title for title, _ in _COLUMNS.values())]]
    lines.append(["---"] * len(lines[0]))
    for row in rows:
        cells = [show(row[key]) if key in row else "" for key, (_, show) in _COLUMNS.items()]
        lines.append([row["workload"], row["contender"], *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write(results: dict, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps(results, indent=1))
    sizes = [f"- {name}: {size / 2**20:,.1f} MiB" for name, size in results["memory"].items()]
    parts = [
        results["machine"],
        table(results["rows"]),
        results.get("summary", ""),
        "\n".join(sizes),
    ]
    (folder / "results.md").write_text("\n\n".join(parts) + "\n")

    if rows := [row for row in results["rows"] if "speed" in row]:
        figure = Figure(figsize=(10, 1 + 0.2 * len(rows)), layout="constrained")
        axes = figure.subplots()
        labels = [f"{row['workload']}: {row['contender']}" for row in rows]
        colours = ["C0" if row["contender"].startswith("qojax") else "C7" for row in rows]
        axes.barh(labels, [row["speed"] for row in rows], color=colours, log=True)
        axes.axvline(1, color="black")
        axes.set_xlabel("speed beside the rival, most often Diffrax with no projection")
        axes.invert_yaxis()
        figure.savefig(folder / "speed.png")
    if curves := results["work_precision"]:
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        runs = {name: tuple(np.transpose(curve)) for name, curve in curves.items()}
        axes = qojax.plot.work_precision(runs, ax=figure.subplots(), work_label="seconds")
        axes.set_title("1,000 Kepler orbits: error against run time")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, fontsize="small")
        figure.savefig(folder / "work_precision.png")
