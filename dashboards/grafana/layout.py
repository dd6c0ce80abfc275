"""What the dashboards share: their frame, their variables and the links between them."""

from collections.abc import Sequence
from typing import Final

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import dashboard as model

from dashboards.grafana.queries import DATASOURCE, one_line

_TAG: Final = "rigwatch"


def frame(
    name: str, title: str, panels: Sequence[Builder[model.Panel]], *, since: str, refresh: str
) -> dashboard.Dashboard:
    """The dashboard at /d/rigwatch-`name`, an address that notifications link to."""
    board = (
        dashboard.Dashboard(title)
        .uid(f"rigwatch-{name}")
        .tags([_TAG])
        .time(f"now-{since}", "now")
        .refresh(refresh)
        .link(dashboard.DashboardLink("Views").type(model.DashboardLinkType.DASHBOARDS).tags([_TAG]))
    )
    for panel_id, panel in enumerate(panels, start=1):
        panel.build().id_val = panel_id
        board.with_panel(panel)
    return board


def variable(name: str, influxql: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(DATASOURCE)
        .query(one_line(influxql))
        .refresh(model.VariableRefresh.ON_DASHBOARD_LOAD)
        .sort(model.VariableSort.NATURAL_ASC)
    )


def all_selected(choice: dashboard.QueryVariable) -> dashboard.QueryVariable:
    return choice.multi(True).include_all(True).current(model.VariableOption(text="All", value="$__all"))


def with_rig_and_chemistry(board: dashboard.Dashboard) -> dashboard.Dashboard:
    for name in ("rig", "chemistry"):
        board.with_variable(all_selected(variable(name, f'SELECT distinct("{name}") FROM "status"')).all_value(".*"))
    return board


def link(title: str, url: str) -> dashboard.DashboardLink:
    """Grafana's URL cleaner can undo the encoding of a name such as a+b#1, unless the URL holds a lone %."""
    return dashboard.DashboardLink(title).type(model.DashboardLinkType.LINK).url(f"{url}#%")


def to_the_cell() -> dashboard.DashboardLink:
    """For a panel with a column named Cell."""
    return link("Open the cell", "/d/rigwatch-cell?var-cell=${__data.fields.Cell:percentencode}")
