"""Writes a report in every format."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ...storage.files import write_bytes, write_text
from .page import as_html
from .plots import PlotSection, plot_sections
from .report import Report
from .tables import tables_of
from .text_formats import as_csv, as_latex, as_markdown, as_plain_text, plot_as_csv
from .video_tables import video_tables


def write_reports(reports: Sequence[Report], folder: Path) -> str:
    """Write the files into `folder`, with one report for each detector, and return the terminal's tables."""
    title = reports[0].title
    tables = [table for report in reports for table in (*tables_of(report), *video_tables(report))]
    write_text(folder / "tables.md", as_markdown(title, tables))
    write_text(folder / "tables.tex", as_latex(title, tables))
    write_text(folder / "tables.csv", as_csv(tables))
    sections = list(map(plot_sections, reports))
    _write_plots([section for each in sections for section in each], folder / "plots")
    write_text(folder / "report.html", as_html(reports, tables, sections))
    return "\n\n".join(as_plain_text(table) for table in tables if table.in_terminal)


def _write_plots(sections: Sequence[PlotSection], folder: Path) -> None:
    seen: Counter[str] = Counter()
    for section in sections:
        for plot in section.plots:
            words = "-".join(re.findall(r"\w+", f"{section.title} {plot.title}".casefold()))
            name = words.encode()[:150].decode(errors="ignore")
            seen[name] += 1
            name += f"+{seen[name]}" if seen[name] > 1 else ""
            write_bytes(folder / f"{name}.pdf", plot.files["pdf"])
            write_text(folder / f"{name}.csv", plot_as_csv(plot))
