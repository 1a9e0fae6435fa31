"""Excel's number formats and its Strict flavour, and sheets that are far wider than their tables."""

import zipfile

import epiuq as eq
import openpyxl
import pytest
from epiuq.tables.sheets import read_sheet


def workbook(path, number_format="General", rows=4, note_at=None):
    book = openpyxl.Workbook()
    book.active.append(["t", "cases"])
    for time in range(rows):
        book.active.append([time, 0.25])
        book.active.cell(time + 2, 2).number_format = number_format
    if note_at:
        book.active[note_at] = "checked"
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("number_format", "value"),
    [
        ("0.0%", 25),
        ("0.0%_);[Red](0.0%)", 25),
        ("0.00_%", 0.25),
        ("*%0.00", 0.25),
        ('0.00"%"', 0.25),
        (r"0.00\%", 0.25),
        ("[$%-409]0.00", 0.25),
        ("0.00;0%", 0.25),
    ],
)
def test_only_a_real_percent_sign_means_a_percentage(number_format, value, tmp_path):
    assert eq.read_table(workbook(tmp_path / "a.xlsx", number_format))["cases"].tolist() == [value] * 4


def test_a_strict_workbook_is_read_with_its_formats(tmp_path):
    usual = zipfile.ZipFile(workbook(tmp_path / "a.xlsx", "0%"))
    with zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            part = usual.read(name)
            for family in (b"spreadsheetml/", b"officeDocument/"):
                part = part.replace(
                    b"schemas.openxmlformats.org/" + family + b"2006/", b"purl.oclc.org/ooxml/" + family
                )
            strict.writestr(name, part)
    assert eq.read_table(tmp_path / "strict.xlsx")["cases"].tolist() == [25] * 4


def test_a_note_in_the_last_column_does_not_widen_every_row(tmp_path):
    path = workbook(tmp_path / "a.xlsx", rows=700, note_at="XFD3")
    assert len(read_sheet(path, None, None, None).rows[0].cells) < 100
    assert eq.read_table(path).shape == (700, 1)
