import json
from pathlib import Path

import pytest

from btpf.cell import Cell
from btpf.definition import Definition, DefinitionError, Definitions, Published
from btpf.errors import NewerFormatError
from connectors.definitions import load_definition, save_definition
from tests.method_support import Watched, definition, faded, life_definition

SAMPLE = Path(__file__).parent.parent / "formats" / "v1" / "definition"


def test_the_most_specific_of_each_recipe_wins():
    anywhere, lfp, rig, both = (definition(fingerprint=name) for name in "abcd")
    life = life_definition()
    published = [Published(anywhere), Published(lfp, "", "LFP"), Published(rig, "r"), Published(both, "r", "LFP")]
    definitions = Definitions([*published, Published(life)])
    for scope, winner in {("", ""): anywhere, ("q", "lfp"): lfp, ("r", "NCA"): rig, ("r", "LFP"): both}.items():
        assert definitions.for_cell(Cell("a", rig=scope[0], chemistry=scope[1])) == (life, winner)


def test_equally_specific_definitions_all_apply_in_one_order():
    published = [Published(definition(fingerprint=name)) for name in "aab"]
    found = Definitions(published).for_cell(Cell("a"))
    assert len(found) == 2
    assert found == Definitions(reversed(published)).for_cell(Cell("a"))


def test_version_1_opens_and_survives_bytes_and_a_folder(tmp_path):
    sample = load_definition(SAMPLE)
    assert sample.id == json.loads((SAMPLE / "definition.json").read_bytes())["id"]
    assert sample.info().model == "XGBoost"
    assert Definition.from_bytes(sample.to_bytes()) == sample
    save_definition(sample, tmp_path)
    assert load_definition(tmp_path) == sample
    save_definition(definition(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["definition.json"]


def test_a_newer_version_is_refused(tmp_path):
    save_definition(definition(version=4), tmp_path)
    with pytest.raises(NewerFormatError):
        load_definition(tmp_path)
    with pytest.raises(NewerFormatError):
        Definition.from_bytes(definition(version=4).to_bytes())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{", "", "is damaged"),
        ('"stages"', '"other"', "lacks 'stages'"),
        ('"signed"', '"both"', "2 inputs"),
        ('"qv"', '"qq"', "unknown curve"),
        ('"half_width": 0.01', '"half_width": 0.5', "was changed"),
        ('"trees": null', '"trees": "gone.json"', "cannot read"),
    ],
)
def test_a_damaged_folder_is_refused_with_the_cause(tmp_path, old, new, message):
    save_definition(definition(), tmp_path)
    path = tmp_path / "definition.json"
    path.write_text(path.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")
    with pytest.raises(DefinitionError, match=message):
        load_definition(tmp_path)


def test_what_is_no_definition_is_refused(tmp_path):
    with pytest.raises(DefinitionError, match="rigwatch select"):
        load_definition(tmp_path)
    with pytest.raises(DefinitionError):
        Definition.from_bytes(b"{}")


def test_version_2_opens_with_its_id_and_its_forecast():
    folder = SAMPLE.parent.parent / "v2" / "definition"
    sample = load_definition(folder)
    assert sample.id == json.loads((folder / "definition.json").read_bytes())["id"]
    assert Definition.from_bytes(sample.to_bytes()) == sample
    assert Watched(sample).measure(faded(30, 20)).state.life.value == pytest.approx(30, rel=0.1)
