"""The page's way out for a file that is refused or doubted: look at its columns, correct them, and save that."""

from contextlib import closing
from pathlib import Path

from btpf.errors import RigwatchError
from connectors.files.errors import printable
from connectors.store import open_store
from connectors.store.layouts import save_layout, saved_layouts
from dashboards.page.columns import CorrectColumns
from rigwatch.settings.tables import Settings


def correct_columns(action: CorrectColumns, settings: Settings, store: Path, kafka: str | None) -> object:
    """A preview of the file, or a sentence on what was saved."""
    from connectors.files.audit.layouts import Choice, layout_of  # the readers are slow to import
    from connectors.files.audit.preview import preview_apart

    path = _watched_file(store, action.folder, action.name)
    choices = None if action.choices is None else [Choice(*choice) for choice in action.choices]
    saved = saved_layouts(store)
    if action.step == "preview":
        own = settings.files.for_file(path)
        own = own.model_copy(update={"layouts": own.layouts | saved})
        found = preview_apart(path, own, settings.segmentation, choices, action.current_sign)
        is_saved = any(layout.fits([choice.label for choice in found.choices]) for layout in saved.values())
        return {"preview": found, "is_saved": is_saved, "can_save": kafka is None}
    if kafka:
        raise RigwatchError("on Kafka, `watch` does not read this store: paste the settings into its settings file")
    if not choices:
        raise RigwatchError("no column was chosen")
    layout = layout_of(choices, action.current_sign) if action.step == "save" else None
    save_layout(store, [choice.label for choice in choices], layout)
    return f"{'Saved' if layout else 'Removed'}. `watch` now reads every file with these columns again."


def _watched_file(store: Path, folder: str, name: str) -> Path:
    """Only a file that `watch` has reported is ever opened."""
    with closing(open_store(store)) as connection:
        is_known = connection.execute("SELECT 1 FROM files WHERE folder = ? AND name = ?", (folder, name)).fetchone()
    path = Path(folder, name)
    if not is_known or not path.resolve().is_relative_to(Path(folder).resolve()):
        raise RigwatchError(f"{printable(name)} is not among the files of a watched folder")
    if not path.is_file():
        raise RigwatchError(f"this computer does not have {printable(path)}; run `rigwatch audit` on it where it lies")
    return path
