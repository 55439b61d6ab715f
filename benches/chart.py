"""An SVG chart of evenkeel against the best peer, one bar a figure."""

import math
from html import escape
from statistics import median

from figure import NAMES, spread

WIDTH, LEFT, RIGHT, TOP, STEP = 900, 345, 705, 76, 26
LONGEST = 3

# The chart brings its own background, so it reads on a page of either colour.
STYLE = """
svg { font: 13px system-ui, sans-serif }
.page { fill: #fff } text { fill: #1f2328 } .faint { fill: #59636e } .title { font-size: 15px; font-weight: 600 }
.grid { stroke: #d1d9e0 } .mark { stroke: #1f2328; fill: none } .ahead { fill: #54aeff } .behind { fill: #f0a35e }
@media (prefers-color-scheme: dark) {
  .page { fill: #0d1117 } text { fill: #f0f6fc } .faint { fill: #9198a1 }
  .grid { stroke: #3d444d } .mark { stroke: #f0f6fc } .ahead { fill: #1f6feb } .behind { fill: #bd561d }
}
"""


def render(figures):
    figures = [figure for figure in figures if figure.ratios()]
    bottom = TOP + STEP * len(figures)
    title = "evenkeel against the best peer in each row"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 36}" width="{WIDTH}" role="img">',
        f"<title>{title}</title><style>{STYLE}</style>",
        '<rect class="page" width="100%" height="100%" rx="6"/>',
        _text(16, 28, title, "title"),
        _text(16, 48, "Times better than the peer. Bar: median. Line: spread.", "faint"),
    ]
    for tick in range(LONGEST + 1):
        parts.append(f'<path class="{"mark" if tick == 1 else "grid"}" d="M{_x(tick)} {TOP - 6}V{bottom + 2}"/>')
        parts.append(_text(_x(tick), bottom + 20, f"{tick}×", "faint", "middle"))
    for index, figure in enumerate(figures):
        parts += _bar(figure, TOP + STEP * index + STEP // 2)
    return "\n".join([*parts, "</svg>\n"])


def _bar(figure, y):
    gains = figure.ratios()
    if figure.at_least is None:
        gains = [1 / ratio if ratio else math.inf for ratio in gains]
    gain = median(gains)
    verdict = "ahead" if gain >= 1 else "behind"
    low, high = spread(gains)
    label = f"{gain:.2f}× {NAMES[figure.rival()]}"
    return [
        _text(LEFT - 10, y + 4, figure.title.replace("`", ""), "label", "end"),
        f'<rect class="{verdict}" x="{LEFT}" y="{y - 8}" width="{_x(gain) - LEFT:.1f}" height="16" rx="2"/>',
        f'<path class="mark" d="M{_x(low)} {y}H{_x(high)}"/>',
        _text(RIGHT + 10, y + 4, label, "label"),
    ]


def _x(gain):
    return round(LEFT + (RIGHT - LEFT) * min(gain, LONGEST) / LONGEST, 1)


def _text(x, y, words, style, anchor="start"):
    return f'<text class="{style}" x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'
