"""Draws the speed-ups in a page's first table: python -m bench.plot TABLES.md PICTURE.png."""

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

tables, picture = sys.argv[1:]
pattern = r"^\| ([^|]+) \|[^|]*\|[^|]*\| ([\d.]+)x"
paragraphs = Path(tables).read_text().split("\n\n")
first_table = next(text for text in paragraphs if text.startswith("|"))
rows = re.findall(pattern, first_table, re.MULTILINE)[::-1]
names = [name for name, _ in rows]
ratios = [float(ratio) for _, ratio in rows]
figure = Figure(figsize=(8, 1 + 0.27 * len(rows)), layout="constrained")
axes = figure.subplots()
bars = axes.barh(names, [ratio - 1 for ratio in ratios], left=1)
axes.bar_label(bars, [f"{ratio}x" for _, ratio in rows], padding=3)
axes.set(xscale="log", xlim=(min(ratios) / 3, 3 * max(ratios)))
axes.set_xlabel("speed relative to the fastest peer in each race, on the CPU")
axes.margins(y=0.01)
axes.axvline(1, color="black", linewidth=0.8)
figure.savefig(picture, dpi=90)
