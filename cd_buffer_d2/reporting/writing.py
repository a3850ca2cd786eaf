"""Writes a report in every format."""

from pathlib import Path

from ..files import write_text
from .page import as_html
from .report import Report
from .tables import tables_of
from .text_formats import as_csv, as_latex, as_markdown, as_plain_text


def write_report(report: Report, folder: Path) -> str:
    """Write the files into `folder`, and return the main table for the terminal."""
    tables = tables_of(report)
    write_text(folder / "tables.md", as_markdown(report.title, tables))
    write_text(folder / "tables.tex", as_latex(report.title, tables))
    write_text(folder / "tables.csv", as_csv(tables))
    write_text(folder / "report.html", as_html(report, tables))
    return as_plain_text(tables[0])
