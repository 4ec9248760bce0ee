"""Read a report as a browser would show it."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np


class Page(HTMLParser):
    """The tags, the text, each table's cells by row name, and each figure's tree."""

    def __init__(self, report):
        super().__init__()
        self.tags, self.tables, self.figures, self._texts = [], {}, {}, []
        self._row, self._last = None, None
        self.html = report._html
        self.feed(self.html)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attrs):
        attrs, self._last = dict(attrs), tag
        self.tags.append((tag, attrs))
        if tag == "img":
            svg = unquote(attrs["src"].removeprefix("data:image/svg+xml,"))
            self.figures[attrs["id"]] = ElementTree.fromstring(svg)
        elif tag == "table":
            self._table = self.tables.setdefault(attrs["id"], {})
        elif tag == "tr":
            self._row = []
        elif tag in ("td", "th"):
            self._row.append("")

    def handle_endtag(self, tag):
        if tag == "tr":
            self._table[self._row[0]], self._row = self._row[1:], None

    def handle_data(self, data):
        if self._last != "style":
            self._texts.append(data)
        if self._row and data != "\n":
            self._row[-1] += data

    def words_in(self, figure):
        texts = self.figures[figure].iter("{http://www.w3.org/2000/svg}text")
        return " ".join(text.text for text in texts)

    @property
    def everything(self):
        return unquote(self.html)


def assert_shows(text, values):
    """The text has just these numbers, each rounded to the digits that it shows."""
    shown = re.findall(r"[-+]?\d[\d,]*(?:\.\d+)?", text.replace("−", "-"))
    assert len(shown) == len(values), text
    for number, value in zip(shown, np.asarray(values, float), strict=True):
        half = 0.5000001 * 10.0 ** -len(number.partition(".")[2])
        assert abs(float(number.replace(",", "")) - value) <= half, (text, value)
