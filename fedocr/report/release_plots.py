"""The release gate's plots."""

from typing import Any

from matplotlib.ticker import PercentFormatter

from fedocr.report.plots import BLUE, GREY, ORANGE, new_plot, to_png


def variants_plot(variants: list[dict[str, Any]]) -> bytes:
    figure, axes = new_plot("file size, KB", "line accuracy")
    for row in (row for row in variants if "bytes" in row):
        place = (row["bytes"] / 1000, row["line_accuracy"])
        axes.plot(
            *place, "x" if row["failures"] else "o", color=ORANGE if row["failures"] else BLUE
        )
        label = f"{row['name']}\n{row['latency_ms']:.2f} ms"
        axes.annotate(label, place, (0, -22), textcoords="offset points", size=7, ha="center")
    axes.margins(0.15, 0.25)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= 1.0001])
    return to_png(figure)


def attack_plot(attack: dict[str, Any]) -> bytes:
    figure, axes = new_plot("ε, on the 0-1 pixel scale", "character accuracy")
    looks = {"noise": (GREY, ":"), "fgsm": (BLUE, "--"), "pgd": (BLUE, "-"), "worst": (ORANGE, "-")}
    for name, (colour, dashes) in looks.items():
        rows = [
            {"eps": 0} | attack["clean"],
            *(r for r in attack["results"] if r["attack"] == name),
        ]
        sizes, accuracy = [row["eps"] for row in rows], [row["char_accuracy"] for row in rows]
        axes.plot(sizes, accuracy, dashes, color=colour, marker=".", label=name)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, fontsize=9)
    return to_png(figure)
