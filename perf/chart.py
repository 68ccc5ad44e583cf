"""Draws a bar for each load, on a logarithmic scale around 1."""

import math
from html import escape
from pathlib import Path

WIDTH, ROW, TOP, MIDDLE, DOUBLING = 900, 26, 48, 470, 95


def draw(ratios, path):
    """`ratios` holds a load's title, its best peer, and that peer's CPU over quickhit's."""
    height = TOP + ROW * len(ratios) + 10
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="{WIDTH}" height="{height}" fill="white"/>',
        '<text x="10" y="24" font-weight="bold">CPU for each request: the best peer over quickhit. Right of the line, quickhit is cheaper</text>',
        f'<path d="M{MIDDLE} {TOP - 6}V{height - 6}" stroke="black"/>',
    ]
    for row, (title, peer, ratio) in enumerate(ratios):
        top, length = TOP + ROW * row, math.log2(ratio) * DOUBLING
        colour = "#1f6fb2" if ratio >= 1 else "#c4531c"
        parts += [
            f'<text x="10" y="{top + 14}">{escape(title)}</text>',
            f'<rect x="{MIDDLE + min(length, 0):.0f}" y="{top}" width="{abs(length):.0f}" height="18" fill="{colour}"/>',
            f'<text x="{MIDDLE + max(length, 0) + 6:.0f}" y="{top + 14}">{ratio:.2f} ({escape(peer)})</text>',
        ]
    Path(path).write_text("\n".join([*parts, "</svg>\n"]))
