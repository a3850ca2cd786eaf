"""The report as one HTML page, which refers to no other file and runs no script."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from . import plots
from .examples import examples_of
from .pictures import THRESHOLD
from .report import Report
from .tables import Table

_TEMPLATE = """\
{% macro plot_section(title, note, plots, legend) %}
{% if plots %}
<section>
  <h2>{{ title }}</h2>
  <p>{{ note }}</p>
  {% if legend %}
  <ul class="legend">
    {% for method, style in legend.items() %}
    <li><span style="color: {{ style.colour }}">{{ style.symbol }}</span> {{ method }}</li>
    {% endfor %}
  </ul>
  {% endif %}
  <div class="plots">
    {% for plot in plots %}
    <figure>
      <figcaption>{{ plot.title }}</figcaption>
      <img alt="{{ title }}: {{ plot.title }}" src="data:image/svg+xml;base64,{{ plot.svg | base64 }}">
    </figure>
    {% endfor %}
  </div>
</section>
{% endif %}
{% endmacro %}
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
      <td class="{{ 'best' if entry.best else 'failed' if 'failed' in entry.main + entry.remark else '' }}">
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
{% set styles = plots.styles_of(report) %}
{% if report.failures() %}
<section>
  <h2>{{ report.heading("Failed cells") }}</h2>
  {% for run in report.failures() %}
  <p>{{ run.title }}<br><code class="failed">{{ run.error }}</code></p>
  {% endfor %}
</section>
{% endif %}
{{ plot_section(
  report.heading("Adaptation curves"),
  "A point scores the batches since the previous point, so compare the methods at one point rather than "
  "the points of one method. With TTA.CURVE_FROZEN it scores the whole stream.",
  plots.adaptation_curves(report), styles) }}
{{ plot_section(
  report.heading("AP50 against severity"), "The means of the first table.",
  plots.severity_plots(report), styles) }}
{{ plot_section(
  report.heading("Discrepancy by stage"),
  "The distance of the first batch's features from the source statistics, in each stage of the backbone.",
  plots.discrepancy_plots(report), none) }}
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


def as_html(reports: Sequence[Report], tables: Sequence[Table]) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    return environment.from_string(_TEMPLATE).render(
        reports=reports,
        tables=tables,
        plots=plots,
        examples_of=examples_of,
        threshold=THRESHOLD,
        style=files(__package__).joinpath("page.css").read_text(encoding="utf-8"),
    )
