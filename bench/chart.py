"""The bar chart in docs/performance.md."""

from pathlib import Path


def write(path: Path, groups: dict[str, dict[str, float]]) -> None:
    parts, y = [], 8
    for size, rates in groups.items():
        parts.append(f'<text x="12" y="{y + 18}" font-weight="bold">Hits per second, {size}</text>')
        y += 28
        for name, rate in rates.items():
            width, colour = (
                440 * rate / max(rates.values()),
                "#1f5fd0" if name == "swrproxy" else "#9aa5b4",
            )
            parts.append(f'<text x="88" y="{y + 15}" text-anchor="end">{name}</text>')
            parts.append(f'<rect x="96" y="{y}" width="{width:.0f}" height="20" fill="{colour}"/>')
            parts.append(f'<text x="{102 + width:.0f}" y="{y + 15}">{rate:,.0f}</text>')
            y += 26
        y += 6
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="620" height="{y}" '
    opening += 'font-family="sans-serif" font-size="14">'
    path.write_text(
        "\n".join((opening, '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"))
    )
