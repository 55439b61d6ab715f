"""Rewrites the figures in docs/performance.md, and its chart, from the saved results."""

import re

import chart
import table
from process import require
from tools import ROOT

PAGE, CHART = ROOT / "docs/performance.md", ROOT / "docs/performance.svg"


def write(results):
    require(any(result.figures for result in results), "there are no saved results: run the benchmark first")
    require(not any(result.error for result in results), "a row has failed: run it again")
    blocks = {section: table.render(section, results, with_targets=False) for section in table.SECTIONS}
    blocks["setting"] = f"{table.setting(results)}\n\n![evenkeel against the best peer in each row]({CHART.name})"
    page = PAGE.read_text()
    for name, block in blocks.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        page, found = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n\n{block}\n\n{end}", page, flags=re.S)
        require(found == 1, f"{PAGE} needs one pair of {begin} and {end}")
    PAGE.write_text(page)
    sections = "peers", "features", "kernel"
    charted = [figure for result in results if result.section in sections for figure in result.figures]
    CHART.write_text(chart.render(charted))
