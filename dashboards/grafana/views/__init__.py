"""The dashboards."""

from dashboards.grafana.queries import Json, as_json
from dashboards.grafana.views import alerts, cell, checkups, compare, models, rig


def dashboards() -> list[Json]:
    return [as_json(view.build()) for view in (rig, cell, alerts, models, compare, checkups)]
