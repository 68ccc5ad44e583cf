"""Draws a bar for each load, on a logarithmic scale around 1."""

import math
from html import escape
from pathlib import Path

LEAST_WIDTH, ROW, TOP, DOUBLING, LETTER, LABEL = 900, 26, 48, 95, 7, 150


def draw(ratios, path):
    """`ratios` holds a load's title, its best peer, and that peer's CPU over quickhit's."""
    height = TOP + ROW * len(ratios) + 10
    # No bar may cover its title, and no label may leave the picture.
    middle = round(max((20 + LETTER * len(title) - min(math.log2(ratio), 0) * DOUBLING for title, _, ratio in ratios), default=0))
    width = max([LEAST_WIDTH, *(round(middle + max(math.log2(ratio), 0) * DOUBLING + LABEL) for _, _, ratio in ratios)])
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        '<text x="10" y="24" font-weight="bold">CPU for each request: the best peer over quickhit. Right of the line, quickhit is cheaper</text>',
        f'<path d="M{middle} {TOP - 6}V{height - 6}" stroke="black"/>',
    ]
    for row, (title, peer, ratio) in enumerate(ratios):
        top, length = TOP + ROW * row, math.log2(ratio) * DOUBLING
        colour = "#1f6fb2" if ratio >= 1 else "#c4531c"
        parts += [
            f'<text x="10" y="{top + 14}">{escape(title)}</text>',
            f'<rect x="{middle + min(length, 0):.0f}" y="{top}" width="{abs(length):.0f}" height="18" fill="{colour}"/>',
            f'<text x="{middle + max(length, 0) + 6:.0f}" y="{top + 14}">{ratio:.2f} ({escape(peer)})</text>',
        ]
    Path(path).write_text("\n".join([*parts, "</svg>\n"]))
