"""Results as Markdown tables, padded so that they read well in a terminal too."""

from statistics import median

from figure import NAMES, spread

SECTIONS = ("peers", "features", "growth", "bad-server", "kernel")
NOTHING = "–"


def render(section, results, with_targets=True):
    results = [result for result in results if result.section == section]
    if not results:
        return ""
    figures = [figure for result in results for figure in result.figures]
    programs = [name for name in NAMES if any(name in figure.samples for figure in figures)]
    columns = ["evenkeel", "compared with"] if section == "growth" else [NAMES[name] for name in programs]
    lines = [["row", "work", "unit", *columns, "ratio", "spread", "target", "result"]]
    for result in results:
        name = f"`{result.row}`"
        if not result.figures:
            lines.append([name, *[NOTHING] * (len(lines[0]) - 2), "FAILED" if result.error else "not run"])
        for figure in result.figures:
            values = _conditions(figure) if section == "growth" else [_value(figure, p) for p in programs]
            lines.append([name, figure.title, figure.unit, *values, *_judgement(figure)])
    if not with_targets:
        lines = [line[:-2] for line in lines]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def ratio(value):
    # A third decimal near the targets, so that a narrow miss does not look like a hit.
    return f"{value:.3f}×" if 0.1 <= value < 10 else f"{number(value)}×"


def _value(figure, name):
    if name not in figure.samples:
        return NOTHING
    return number(figure.value(name)) + (f" ({figure.notes[name]})" if name in figure.notes else "")


def _conditions(figure):
    rival = figure.rival()
    return [_value(figure, figure.subject), f"{_value(figure, rival)} ({rival})" if rival else NOTHING]


def _judgement(figure):
    ratios, judged = figure.ratios(), figure.judged()
    show = (lambda value: f"{number(value)} {figure.unit}") if figure.absolute else (lambda value: f"{value:.2f}×")
    span = " to ".join(map(show, spread(judged))) if len(judged) > 1 else NOTHING
    return [ratio(median(ratios)) if ratios else NOTHING, span, figure.target(), figure.verdict()]


def setting(results):
    """The hardware, versions and dates behind the results."""
    settings = [result.setting for result in results if result.figures]
    if not settings:
        return "No row has been measured."
    dates = sorted({each["date"] for each in settings})
    machines = dict.fromkeys(each["machine"] for each in settings)
    versions = dict.fromkeys(
        f"{NAMES.get(name, name)} {version}" for each in settings for name, version in each["versions"].items()
    )
    when = f"on {dates[0]}" if len(dates) == 1 else f"from {dates[0]} to {dates[-1]}"
    return f"Measured {when}: {'; '.join(machines)}.\nVersions: {', '.join(versions)}."
