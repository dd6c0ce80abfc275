"""The views that the page can ask for under /api/. A new one is a row of VIEWS."""

from collections.abc import Callable
from typing import Final, Literal, NamedTuple

from connectors.store.queries.alerts import AlertFilter
from dashboards.page.query import Query
from dashboards.page.snapshot import Snapshot
from dashboards.page.views.alerts import alerts_view
from dashboards.page.views.cell import cell_view
from dashboards.page.views.checkups import checkups_view
from dashboards.page.views.compare import compare_view
from dashboards.page.views.curves import curves_view, sweeps_view
from dashboards.page.views.cycles import cycles_view
from dashboards.page.views.figures import figures_view
from dashboards.page.views.files import files_view
from dashboards.page.views.models import learning_view, models_view
from dashboards.page.views.outlook import ahead_view, outlook_view
from dashboards.page.views.readings import readings_view


class View(NamedTuple):
    gather: Callable[[Snapshot, Query], object]
    of: Literal["selection", "cell", "lab"] = "selection"
    """What it is about. A view of a `cell` sees `query.cell` alone, and is null if the reader may not see that.
    A view of the `lab` ignores the selection, and is null for a token that is limited to a project.
    Only a view of the `selection` can be a tab of the page, since it comes with the counts and the banners."""
    own_search: bool = False
    """Its `search` looks in its own rows, and does not select cells."""


VIEWS: Final[dict[str, View]] = {
    "rig": View(lambda snapshot, _: snapshot.tiles),
    "cell": View(lambda snapshot, query: cell_view(snapshot, query.cell, query.within)),
    "figures": View(
        lambda snapshot, query: figures_view(snapshot, query.cell, query.figures.split(","), query.axis, query.within),
        "cell",
    ),
    "cycles": View(
        lambda snapshot, query: cycles_view(snapshot, query.cell, query.figures.split(","), query.within, query.page),
        "cell",
    ),
    "checkups": View(lambda snapshot, query: checkups_view(snapshot, query.cell), "cell"),
    "curves": View(lambda snapshot, query: curves_view(snapshot, query.cell, query.cycles, query.smoothing), "cell"),
    "sweeps": View(lambda snapshot, query: sweeps_view(snapshot, query.cell, query.sweeps), "cell"),
    "readings": View(lambda snapshot, query: readings_view(snapshot, query.cell, query.span_s, query.to_s), "cell"),
    "compare": View(lambda snapshot, query: compare_view(snapshot, query.question, query.quick)),
    "outlook": View(
        lambda snapshot, query: outlook_view(snapshot, query.target, query.unit, query.factor, query.across, query.page)
    ),
    "ahead": View(lambda snapshot, query: ahead_view(snapshot, query.cell), "cell"),
    "alerts": View(
        lambda snapshot, query: alerts_view(
            snapshot, AlertFilter(severity=query.severity, search=query.search), query.page
        ),
        own_search=True,
    ),
    "files": View(lambda snapshot, query: files_view(snapshot, query.state, query.search, query.page), own_search=True),
    "models": View(lambda snapshot, _: models_view(snapshot)),
    "learning": View(lambda snapshot, _: learning_view(snapshot), "lab"),
}
