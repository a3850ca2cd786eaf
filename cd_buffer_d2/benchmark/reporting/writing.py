"""Writes a report in every format."""

from collections.abc import Sequence
from pathlib import Path

from ...storage.files import write_text
from .page import as_html
from .report import Report
from .tables import tables_of
from .text_formats import as_csv, as_latex, as_markdown, as_plain_text
from .video_tables import video_tables


def write_report(reports: Sequence[Report], folder: Path) -> str:
    """Write the files into `folder`, with one report for each detector, and return the terminal's tables."""
    title = reports[0].title
    tables = [table for report in reports for table in (*tables_of(report), *video_tables(report))]
    write_text(folder / "tables.md", as_markdown(title, tables))
    write_text(folder / "tables.tex", as_latex(title, tables))
    write_text(folder / "tables.csv", as_csv(tables))
    write_text(folder / "report.html", as_html(reports, tables))
    return "\n\n".join(as_plain_text(table) for table in tables if table.in_terminal)
