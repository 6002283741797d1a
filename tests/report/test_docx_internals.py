"""What we rely on in python-docx beyond its documentation. A failure here means that it has
changed, and `cearegress/report/documents/docx_internals.py` must follow it.
"""

import io
import zipfile
from xml.etree import ElementTree

import docx

from cearegress.report.documents.docx_internals import add_borders

WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"


def test_python_docx_lets_us_rule_a_cell():
    word, file = docx.Document(), io.BytesIO()
    add_borders(word.add_table(1, 2).cell(0, 1), ["top", "bottom"])
    word.save(file)
    body = ElementTree.fromstring(zipfile.ZipFile(file).read("word/document.xml"))
    ruled = [
        [side.tag.removeprefix(WORD) for side in cell.findall(f"{WORD}tcPr/{WORD}tcBorders/*")]
        for cell in body.iter(f"{WORD}tc")
    ]
    assert ruled == [[], ["top", "bottom"]]
