"""Workbooks as various programs write them, and small ones that unpack to a great deal."""

import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.utils import get_column_letter
from openpyxl.utils.datetime import MAC_EPOCH

import qjax
from qjax.io.errors import InputError
from qjax.io.read import workbooks, zipped_xml
from qjax.models import MultiServer

HEADER = '<row r="1"><c t="s"><v>0</v></c><c t="s"><v>1</v></c></row>'
FIRST = "<row><c><v>1.5</v></c><c><v>2</v></c></row>"
STRINGS = "<si><t>arrival_rate</t></si><si><t>servers</t></si>"
STYLES = '<cellXfs><xf numFmtId="0"/><xf numFmtId="9"/></cellXfs>'


def packed(rows=FIRST, *, header=HEADER, strings="", styles=STYLES, settings="", prolog="", by=zipfile.ZIP_DEFLATED):
    """A workbook of one sheet, from the XML of its pieces."""
    links = {"worksheet": "worksheets/a.xml", "sharedStrings": "/xl/texts.xml", "styles": "looks.xml"}
    relations = "".join(f'<Relationship Id="{kind}" Type="x/{kind}" Target="{part}"/>' for kind, part in links.items())
    sheets = '<sheets><sheet name="Plan" r:id="worksheet"/></sheets>'
    parts = {
        "xl/workbook.xml": f'<workbook xmlns:r="r">{sheets}{settings}</workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{relations}</Relationships>",
        "xl/worksheets/a.xml": f"{prolog}<worksheet><sheetData>{header}{rows}</sheetData></worksheet>",
        "xl/texts.xml": f"<sst>{STRINGS}{strings}</sst>",
        "xl/looks.xml": f"<styleSheet>{styles}</styleSheet>",
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w", by) as book:
        for name, text in parts.items():
            book.writestr(name, text)
    return file.getvalue()


def saved(rows, **settings):
    book = openpyxl.Workbook()
    for name, value in settings.items():
        setattr(book, name, value)
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "a.xlsx").write_bytes(data)
        return qjax.read_points(tmp_path / "a.xlsx", MultiServer, "hour").drop(columns="reason").to_dict("list")

    return read


@pytest.mark.parametrize(
    ("rates", "expected", "noticed"),
    [
        ([870, "1.692"], [870, 1.692], True),
        ([870, " 1.692 /hour"], [870, 1.692], True),
        ([870, 1.692], [870, 1.692], False),
        (["0.5", "1.692"], [0.5, 1.692], False),
        (["0,5", "1.692"], [0.5, 1692], False),
        ([870, "1.6925"], [870, 1.6925], False),
    ],
)
def test_a_point_in_text_that_may_group_thousands_gets_a_notice(read, caplog, rates, expected, noticed):
    assert read(saved([["λ"], *([rate] for rate in rates)]))["arrival_rate"] == expected
    assert ("in row 3 is read with a decimal point; if it is 1692" in caplog.text) == noticed


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([["λ", "servers"], [1, 2], ["=A2*2", "=B2+1"], [3, 4]], "row 3, column A"),
        ([["λ", "servers"], [1, 2], ["=A2*2", "=B2+1"]], "row 3, column A"),
        ([["λ", "servers"], ["=1", "=2"]], "row 2, column A"),
        ([["λ", "servers"], [1, "=A2"]], "row 2, column B"),
        ([["RPS", "Patience"], [1, "=A2"]], "row 2, column B"),
        ([["Time", "Calls"], ["8:00", 1], ["=A2+1/48", 2]], "row 3, column A"),
        ([["λ", '="servers"'], [1, 2]], "row 1, column B"),
        ([['="λ"'], [1]], "row 1, column A"),
    ],
)
def test_a_formula_with_no_saved_value_is_refused(read, rows, place):
    with pytest.raises(InputError, match=f"sheet 'Sheet', {place}: a formula has no saved value; .* recalculate"):
        read(saved(rows))


def test_a_formula_that_is_not_used_needs_no_value(read):
    rows = [["Hour", "Calls", "Lost"], [8, 2, "=B2/9"], [9, 3, "=B3/9"], ["Total", "=SUM(B2:B3)"]]
    assert read(saved(rows)) == {"Hour": [8, 9], "arrival_rate": [2, 3], "Lost": ["#N/A", "#N/A"]}


@pytest.mark.parametrize(
    ("number", "value", "text"),
    [
        (32, 0.375, "09:00:00"),
        (35, 0.5, "12:00:00"),
        (56, 0.25, "06:00:00"),
        (31, 45658, "2025-01-01"),
        (67, 0.5, "50%"),
    ],
)
def test_built_in_formats_of_other_languages(read, number, value, text):
    styles = f'<cellXfs><xf numFmtId="0"/><xf numFmtId="{number}"/></cellXfs>'
    rows = f'<row><c><v>1</v></c><c r="C2" s="1"><v>{value}</v></c></row>'
    assert read(packed(rows, styles=styles))["column C"] == [text]


def test_escapes_in_text(read):
    rows = '<row><c><v>1</v></c><c r="C2" t="s"><v>2</v></c></row>'
    table = read(packed(rows, strings="<si><t>a_x0009_b _x005F_x000D_ _xD800_</t></si>"))
    assert table["column C"] == ["a\tb _x000D_ _xD800_"]


def test_hidden_rows_and_merged_cells_get_a_notice(read, caplog):
    book = openpyxl.Workbook()
    for row in [["λ", "Day"], [1, "Mon"], [2]]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.active.row_dimensions[3].hidden = True
    book.save(file := io.BytesIO())
    assert read(file.getvalue()) == {"arrival_rate": [1, 2], "Day": ["Mon", ""]}
    assert "hidden rows are read like any other (1, from row 3)" in caplog.text and "such as 'B2:B3'" in caplog.text


def test_an_open_document_is_told_what_it_is(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as book:
        book.writestr("content.xml", "<a/>")
    with pytest.raises(InputError, match=r"OpenDocument \(.ods\)"):
        read(file.getvalue())


def test_a_formula_in_the_title_needs_no_value(read):
    assert read(saved([["Printed", "=TODAY()"], ["λ"], [2]])) == {"arrival_rate": [2]}


def test_a_formula_counts_as_its_saved_value(read):
    filled = "<row><c><f>3/2</f><v>1.5</v></c><c><f>1+1</f><v>2</v></c><c><f>1-1</f><v>0</v></c></row>"
    blank = '<row><c t="str"><f>""</f><v></v></c></row>'
    assert read(packed(filled + blank)) == {"arrival_rate": [1.5], "servers": [2], "column C": [0]}


def test_a_zero_that_only_holds_the_place_of_a_value_is_refused(read):
    rows = "<row><c><v>0</v></c><c><f>1+1</f><v>0</v></c></row>"
    with pytest.raises(InputError, match="row 2, column B: a formula has no saved value"):
        read(packed(rows, settings='<calcPr fullCalcOnLoad="1"/>'))


@pytest.mark.parametrize("settings", [{}, {"epoch": MAC_EPOCH}, {"iso_dates": True}], ids=str)
def test_dates_and_long_durations(read, settings):
    rows = [
        ["day", "at", "mean service time", "open"],
        [datetime.date(2024, 2, 29), datetime.datetime(2024, 3, 1, 9, 30), datetime.timedelta(hours=50), True],
        [datetime.date(1999, 1, 1), datetime.time(17, 45), datetime.timedelta(minutes=15), False],
    ]
    assert read(saved(rows, **settings)) == {
        "day": ["2024-02-29", "1999-01-01"],
        "at": ["2024-03-01 09:30:00", "17:45:00"],
        "service_rate": [1 / 50, 4],
        "open": ["TRUE", "FALSE"],
    }


def test_text_in_runs_is_joined_without_its_pronunciation(read):
    runs = '<r><rPr><b/></rPr><t>東</t></r><r><t xml:space="preserve">京 &amp; co</t></r><rPh><t>とう</t></rPh>'
    rows = f'<row><c><v>0.5</v></c><c r="C2" t="s"><v>2</v></c><c t="inlineStr"><is>{runs}</is></c></row>'
    table = read(packed(rows, strings=f"<si>{runs}</si>"))
    assert (table["arrival_rate"], table["column C"], table["column D"]) == ([0.5], ["東京 & co"], ["東京 & co"])


def test_text_that_looks_like_cells_stays_text(read):
    text = '<c s="1"/></row>'
    rows = f'<row><c><v>1</v></c><c r="C2" t="inlineStr"><is><t><![CDATA[{text}]]></t></is></c></row>'
    assert read(packed(rows))["column C"] == [text]


def test_elements_may_have_a_prefix(read):
    rows = '<x:row xmlns:x="x"><x:c><x:v>3</x:v></x:c><x:c><x:v>4</x:v></x:c></x:row>'
    assert read(packed(rows)) == {"arrival_rate": [3], "servers": [4]}


@pytest.mark.parametrize("at_once", [7, 64, 2**18])
def test_empty_cells_keep_the_place_of_those_with_no_address(read, monkeypatch, at_once):
    monkeypatch.setattr(zipped_xml, "BYTES_AT_ONCE", at_once)
    rows = '<row><c><v>1</v></c><c s="1"/><c r="C2" s="1"/><c s="1"></c><c><v>7</v></c><c s="1"/></row>'
    assert read(packed(rows))["column E"] == [7]


@pytest.mark.parametrize("addresses", ["every cell", "only the last", "none"])
def test_empty_cells_out_to_the_last_column_are_not_parsed(read, monkeypatch, addresses):
    empty = {
        "every cell": "".join(f'<c r="{get_column_letter(n)}#" s="1"/>' for n in range(3, 2**14 + 1)),
        "only the last": '<c r="XFD#" s="1"/>',
        "none": '<c s="1"/>' * (2**14 - 2),
    }[addresses]
    rows = (f'<row r="#"><c><v>#</v></c><c><v>2</v></c>{empty}</row>'.replace("#", str(n)) for n in range(2, 12))
    data = packed("".join(rows))
    assert read(data) == {"arrival_rate": list(range(2, 12)), "servers": [2] * 10}
    assert len(list(zipped_xml.ZippedXml(data).elements("xl/worksheets/a.xml"))) < 100


def test_the_last_row_of_a_sheet_is_read(read):
    assert read(packed(FIRST.replace("<row>", '<row r="1048576">')))["arrival_rate"] == [1.5]


LONG_TEXT = f"<si><t>{'a' * 32_000} </t></si>"
BOMBS = {
    "a far row": (lambda: packed(FIRST.replace("<row>", '<row r="2000000000">')), "row 2,000,000,000, past the limit"),
    "a far empty row": (lambda: packed(FIRST + '<row r="2000000000"/>'), "row 2,000,000,000, past the limit"),
    "a far cell": (lambda: packed('<row><c r="A2000000000"><v>1</v></c></row>'), "row 2,000,000,000, past the limit"),
    "a far column": (lambda: packed('<row><c r="ZZZ2"><v>1</v></c></row>'), "beyond column XFD"),
    "a wide table": (lambda: packed('<row><c r="XFD2"><v>1</v></c></row>'), "limit of 1,000 columns"),
    "a row twice": (lambda: packed(FIRST + FIRST.replace("<row>", '<row r="2">')), "row 2 follows row 2"),
    "a cell twice": (lambda: packed('<row><c><v>1</v></c><c r="A2"><v>2</v></c></row>'), "two cells have one address"),
    "styles": (lambda: packed(styles=f"<cellXfs>{'<xf/>' * 2_000_000}</cellXfs>"), "limit of 1,000 styles"),
    "fonts": (lambda: packed(styles=f"<fonts>{'<font/>' * 2_000_000}</fonts>"), "limit of 1,000 styles"),
    "strings": (lambda: packed(strings="<si/>" * 200_000), "unpacks to more than the limit"),
    "names": (lambda: packed(settings="<definedName/>" * 200_000), "unpacks to more than the limit"),
    "long strings": (lambda: packed(strings=LONG_TEXT * 500), "unpacks to more than the limit"),
    "one string everywhere": (
        lambda: packed('<row><c t="s"><v>2</v></c></row>' * 500, strings=LONG_TEXT),
        "unpacks to more than the limit",
    ),
    "a long text": (lambda: packed(strings=f"<si><t>{'a' * 2**24}</t></si>"), "a tag or a text of more than 1 MiB"),
    "a long tag": (lambda: packed(f'<row spans="{"1" * 2**24}"/>'), "a tag or a text of more than 1 MiB"),
    "depth": (lambda: packed("<a>" * 1_000_000), "nests more than 64 deep"),
    "entities": (lambda: packed(prolog='<!DOCTYPE a [<!ENTITY b "c">]>'), "DOCTYPE"),
    "bzip2": (lambda: packed(by=zipfile.ZIP_BZIP2), "not packed by deflate"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_that_unpacks_to_much_is_refused_in_little_memory(read, monkeypatch, name):
    monkeypatch.setattr(zipped_xml, "FREE_WORK", 20_000)
    monkeypatch.setattr(workbooks, "MOST_STYLES", 1000)
    make, message = BOMBS[name]
    data = make()
    assert len(data) < 50_000 and read(packed())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 32 * 2**20
    finally:
        tracemalloc.stop()


def test_a_workbook_past_a_limit_is_opened_only_once(read, monkeypatch):
    opened = []
    monkeypatch.setattr(workbooks, "ZippedXml", lambda data: opened.append(data) or zipped_xml.ZippedXml(data))
    with pytest.raises(InputError, match="past the limit"):
        read(BOMBS["a far row"][0]())
    assert len(opened) == 1
