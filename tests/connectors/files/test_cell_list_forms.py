import openpyxl
import pytest

from connectors.files.cell_list import cell_list_in, read_cell_list
from connectors.files.errors import FileError

WHOLE = "cell_id,rig,nominal_capacity_ah\na,left,1.1\nb,left,1.1\n"


@pytest.mark.parametrize("lost", range(1, 11))
def test_a_list_that_is_cut_off_in_its_last_row_is_doubted(tmp_path, caplog, lost):
    (path := tmp_path / "cells.csv").write_text(WHOLE[:-lost])
    first, last = read_cell_list(path)
    assert not first.doubt and "line 3" in last.doubt and "cut off" in caplog.text


def test_a_whole_list_is_not_doubted(tmp_path, caplog):
    (path := tmp_path / "cells.csv").write_text(WHOLE)
    assert not any(cell.doubt for cell in read_cell_list(path)) and not caplog.text


def test_project_and_owner_are_labels_and_a_target_life_is_a_number(tmp_path, caplog):
    (path := tmp_path / "cells.csv").write_text("cell_id,project,owner,target_life\na,2024,007,800\nb,2025,8,soon\n")
    first, second = (cell.registration for cell in read_cell_list(path))
    assert (first.labels, first.covariates) == ({"project": "2024", "owner": "007"}, {"target_life": 800})
    assert not second.covariates and "soon" in caplog.text


def test_a_workbook_is_a_cell_list(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Cells")
    for row in (["Coin cells"], ["Cell ID", "Active mass (mg)", "Batch"], [17, 1.234, 3], ["b, 2", 12, "x"]):
        sheet.append(row)
    book.save(tmp_path / "cells.xlsx")
    cells = [cell.registration for cell in read_cell_list(cell_list_in(tmp_path))]
    assert [(cell.cell_id, cell.active_mass_mg, cell.labels["batch"]) for cell in cells] == [
        ("17", 1.234, "3"),
        ("b, 2", 12, "x"),
    ]
    (tmp_path / "cells.xlsx").write_bytes((tmp_path / "cells.xlsx").read_bytes()[:900])
    with pytest.raises(FileError, match="cannot be read as a workbook"):
        read_cell_list(tmp_path / "cells.xlsx")
