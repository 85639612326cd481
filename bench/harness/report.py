"""Writes the results as Markdown tables and SVG plots."""

import re
from html import escape
from pathlib import Path


class Report:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.text = folder, ""

    def table(self, title: str, head: list[str], rows: list[list[str]]) -> None:
        lines = [f"| {' | '.join(row)} |" for row in [head, ["---"] + ["--:"] * (len(head) - 1), *rows]]
        table = f"### {title}\n\n" + "\n".join(lines) + "\n\n"
        print(table, end="", flush=True)
        self.text += table
        (self.folder / "results.md").write_text(self.text)

    def plot(self, title: str, unit: str, values: dict[str, float]) -> None:
        left, width, step = 260, 420, 30
        parts = [f'<text x="16" y="26" font-weight="bold">{escape(title)}: {escape(unit)}</text>']
        for row, (name, value) in enumerate(values.items()):
            y, length = 44 + row * step, width * max(value, 0) / max(*values.values(), 1)
            colour = "#2563eb" if name.startswith("SafeNom") else "#9ca3af"
            parts.append(f'<text x="{left - 10}" y="{y + 16}" text-anchor="end">{escape(name)}</text>')
            parts.append(f'<rect x="{left}" y="{y}" width="{length:.0f}" height="22" fill="{colour}"/>')
            parts.append(f'<text x="{left + length + 8:.0f}" y="{y + 16}">{value:,.0f}</text>')
        size = f'width="{left + width + 80}" height="{54 + len(values) * step}"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="14">'
        name = re.sub(r"\W+", "-", title.lower())
        (self.folder / f"{name}.svg").write_text("\n".join([head, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"]))
