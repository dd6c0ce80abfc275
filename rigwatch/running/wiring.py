"""Puts the parts together as the settings say."""

import json
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Final

from pydantic import BaseModel

from btpf.errors import RigwatchError
from btpf.protocols import ProtocolSettings
from btpf.segmentation.settings import SegmentationSettings
from connectors.definitions import load_definition
from connectors.delivery.destination import Destination
from connectors.notifications.notifier import Notifier
from connectors.store import open_store
from rigwatch.running.background import tended
from rigwatch.settings.in_force import keep_in_force, settings_in_force
from rigwatch.settings.tables import Settings
from stream_app.alerts import Rule
from stream_app.alerts.groups import GroupComparer
from stream_app.embedded import EmbeddedRuntime
from stream_app.history.stored_cells import OwnSettings
from stream_app.processor import Processor
from stream_app.settings import ProcessingSettings

_PATIENCE_WHEN_STOPPED_S: Final = 3.0


class _ProcessorTables(BaseModel):
    """The settings that a processor is made from, which a store keeps for each of its cells."""

    processing: ProcessingSettings = ProcessingSettings()
    segmentation: SegmentationSettings = SegmentationSettings()
    rules: tuple[Rule, ...] = ()
    protocols: tuple[ProtocolSettings, ...] = ()


def build_processor(settings: Settings | _ProcessorTables) -> Processor:
    return Processor(settings.processing, settings.segmentation, settings.rules, settings.protocols)


def own_settings(settings: Settings, feeder: str = "", earlier_feeders: Sequence[str] = ()) -> OwnSettings:
    tables = settings.model_dump(mode="json", include={"processing", "segmentation", "protocols"}, exclude_unset=True)
    tables["rules"] = [{"kind": one.kind, **one.model_dump(mode="json", exclude_unset=True)} for one in settings.rules]
    return OwnSettings(
        json.dumps(tables, sort_keys=True),
        lambda text: build_processor(_ProcessorTables.model_validate(json.loads(text))),
        bool(settings.model_fields_set & _ProcessorTables.model_fields.keys()),
        feeder,
        tuple(earlier_feeders),
    )


def reconfigure(destination: Destination, settings: Settings, feeder: str = "") -> None:
    """Go on with the settings of a file that has changed. On Kafka it is the workers' own that counts."""
    if isinstance(destination, EmbeddedRuntime):
        destination.reconfigure(build_processor(settings), own_settings(settings, feeder))
        keep_in_force(settings, destination.store, feeder)


@contextmanager
def open_destination(
    settings: Settings,
    *,
    store: Path | None,
    kafka: str | None,
    definitions: Sequence[Path] = (),
    live: bool = True,
    stop: threading.Event | None = None,
    feeder: str = "",
    earlier_feeders: Sequence[str] = (),
) -> Iterator[Destination]:
    """Kafka or the embedded runtime, flushed on leaving. For `live` and `feeder`, see `open_runtime`.

    Once `stop` is set, neither a broker that does not answer nor a long rebuild is waited for.
    """
    if (store is None) == (kafka is None):
        raise RigwatchError("give either --store FILE, to run embedded, or --kafka HOST:PORT")
    if kafka is not None:
        if definitions:
            raise RigwatchError("--definition goes with --store. With Kafka, use `rigwatch publish`")
        from connectors.kafka.destination import KafkaDestination

        with closing(KafkaDestination(kafka, settings.kafka_client, stop)) as destination:
            yield destination
        return
    assert store is not None
    with open_runtime(
        settings, store, definitions, live=live, stop=stop, feeder=feeder, earlier_feeders=earlier_feeders
    ) as runtime:
        yield runtime


@contextmanager
def open_runtime(
    settings: Settings,
    store: Path,
    definitions: Sequence[Path] = (),
    *,
    live: bool = False,
    stop: threading.Event | None = None,
    feeder: str = "",
    earlier_feeders: Sequence[str] = (),
) -> Iterator[EmbeddedRuntime]:
    """A `live` one is watched for silent channels, and rebuilds cells as it goes. Any other does so on leaving.

    `feeder` names what is sent, such as a folder. The settings then hold for every cell that it has ever fed.
    Where none are given, those of the store go on.
    """
    loaded, given = [load_definition(folder) for folder in definitions], own_settings(settings).are_given
    settings = settings_in_force(settings, store, [feeder, *earlier_feeders], tell=live or bool(feeder))
    with closing(Notifier(settings.notifications, Path(f"{store}-outbox"))) as notifier:
        runtime = EmbeddedRuntime(
            store,
            build_processor(settings),
            loaded,
            notifier.submit,
            archive=settings.archive,
            settings=own_settings(settings, feeder, earlier_feeders)._replace(are_given=given),
            gather=live,
        )
        patience_s = 0.0  # after an error
        try:
            if is_feeding := runtime.has_been_fed:
                keep_in_force(settings, store, feeder)
            with tended(runtime) if live else nullcontext():
                yield runtime
            runtime.flush()
            if runtime.has_been_fed and not is_feeding:
                keep_in_force(settings, store, feeder)
            if not live and runtime.has_been_fed and not (stop and stop.is_set()):
                _compare_groups(runtime, settings, store)
            patience_s = _PATIENCE_WHEN_STOPPED_S if stop and stop.is_set() else math.inf
        finally:
            runtime.close(patience_s)


def _compare_groups(runtime: EmbeddedRuntime, settings: Settings, store: Path) -> None:
    """A live run does this now and then. One that only reads what is there does it at its end."""
    comparer = GroupComparer(settings.rules)
    if comparer.labels:
        runtime.settle()
        with closing(open_store(store)) as connection:
            runtime.send(list(comparer.comparisons(connection)))
