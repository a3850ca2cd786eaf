"""The report as one HTML page, which refers to no other file and runs no script."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from .examples import examples_of
from .pictures import THRESHOLD
from .plots import PlotSection
from .report import Report
from .tables import Table

_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{{ reports[0].title }}</title>
<style>{{ style | safe }}</style>
</head>
<body>
<h1>{{ reports[0].title }}</h1>
{% for table in tables %}
<section>
  <h2>{{ table.title }}</h2>
  <p>{{ table.caption() }}</p>
  <div class="scrolling"><table>
    <thead><tr>{% for header in table.printed_headers() %}<th>{{ header }}</th>{% endfor %}</tr></thead>
    <tbody>
    {% for label, entries in table.printed_rows().items() %}
    <tr>
      <th scope="row">{{ label }}</th>
      {% for entry in entries %}
      <td class="{{ entry.rank or ('failed' if 'failed' in entry.main + entry.remark else '') }}">
        {{- entry.main }}
        {%- if entry.spread %} <small>± {{ entry.spread }}</small>{% endif %}
        {%- if entry.interval %} <small>{{ entry.interval }}</small>{% endif %}
        {%- if entry.remark %}<br><small>{{ entry.remark }}</small>{% endif -%}
      </td>
      {% endfor %}
    </tr>
    {% endfor %}
    </tbody>
  </table></div>
</section>
{% endfor %}
{% for report in reports %}
{% if report.failures() %}
<section>
  <h2>{{ report.heading("Failed cells") }}</h2>
  {% for run in report.failures() %}
  <p>{{ run.title }}<br><code class="failed">{{ run.error }}</code></p>
  {% endfor %}
</section>
{% endif %}
{% for section in sections[loop.index0] %}
<section>
  <h2>{{ section.title }}</h2>
  <p>{{ section.note }}</p>
  <div class="plots">
    {% for plot in section.plots %}
    <figure>
      <figcaption>{{ plot.title }}</figcaption>
      <img alt="{{ section.title }}: {{ plot.title }}"
        src="data:image/svg+xml;base64,{{ plot.files.svg | base64 }}">
    </figure>
    {% endfor %}
  </div>
</section>
{% endfor %}
{% set examples = examples_of(report) %}
{% if examples %}
<section>
  <h2>{{ report.heading("Detections") }}</h2>
  <p>The best method of each condition, on the image with the most objects in each half of the last stream.
  Detections that score at least {{ threshold }} are drawn.</p>
  {% for example in examples %}
  <figure>
    <figcaption>{{ example.caption }}</figcaption>
    {% if example.jpeg %}
    <img alt="Detections: {{ example.caption }}" src="data:image/jpeg;base64,{{ example.jpeg | base64 }}">
    {% endif %}
  </figure>
  {% endfor %}
</section>
{% endif %}
{% endfor %}
</body>
</html>
"""


def as_html(reports: Sequence[Report], tables: Sequence[Table], sections: Sequence[list[PlotSection]]) -> str:
    """`sections` has the plots of each report."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    return environment.from_string(_TEMPLATE).render(
        reports=reports,
        tables=tables,
        sections=sections,
        examples_of=examples_of,
        threshold=THRESHOLD,
        style=files(__package__).joinpath("page.css").read_text(encoding="utf-8"),
    )
