"""Split text into cells at a given delimiter, with pyarrow's parser."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sossdp_ray.io.numerals import is_numeral
from sossdp_ray.io.rows import Row, Rows

WHITESPACE = " "  # as a delimiter, it stands for any run of spaces and tabs
WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def split_cells(
    text: str, delimiter: str, width: int = 1, quote: str = '"', first_line: int = 1
) -> Rows:
    """The rows that are not blank. It is quickest if most of them have `width` cells."""
    if delimiter == WHITESPACE:
        rows = _split_words(text)
    else:
        rows = _split_delimited(text, delimiter, width, quote)
    rows = replace(rows, lines=rows.lines + (first_line - 1))
    return rows[~rows.are_blank()]


def check_quotes_closed(rows: Rows, delimiter: str) -> None:
    """A quoted cell may span lines, but one that swallows rows of numbers is a stray quote."""
    may_span_lines = np.append(np.diff(rows.lines) > 1, True)[: len(rows)]
    if not pc.any(pc.match_substring(rows.cells, "\n")).as_py():
        return
    for line, cells in map(rows.row, np.flatnonzero(may_span_lines).tolist()):
        for swallowed in (each for cell in cells for each in cell.split("\n")[1:]):
            parts = swallowed.split(delimiter)
            if len(parts) >= max(2, len(cells)) and 2 * sum(map(is_numeral, parts)) >= len(parts):
                raise ValueError(f"line {line} opens a quote that runs on into the rows below")


def _split_words(text: str) -> Rows:
    lines = text.split("\n")
    if '"' in text:
        words = ([a.replace('""', '"') or b for a, b in WORD.findall(line)] for line in lines)
        return Rows.of(Row(number, cells) for number, cells in enumerate(words, 1))
    trimmed = pc.utf8_trim_whitespace(pa.array(lines, pa.large_string()))
    return Rows.of_lists(pc.utf8_split_whitespace(trimmed), np.arange(1, len(lines) + 1))


def _split_delimited(text: str, delimiter: str, width: int, quote: str) -> Rows:
    """pyarrow parses rows of one width, so those that it sets aside are parsed again, by width."""
    if not delimiter.isascii():  # which pyarrow cannot take
        text = text.replace(delimiter, "\x1f")
        delimiter = "\x1f"
    if f" {quote}" in text:  # pyarrow sees a quote only at the very start of a cell
        text = re.sub(f"(?m)(^|{re.escape(delimiter)}) +(?={quote}(?!{quote}))", r"\1", text)
    set_aside: defaultdict[int, list[Any]] = defaultdict(list)

    def note(row: Any) -> str:
        set_aside[row.actual_columns].append(row)
        return "skip"

    blocks = [_parse(text + "\n", delimiter, width, quote, note)]
    numbers = []
    for other_width, rows in set_aside.items():
        joined = "\n".join(row.text for row in rows)
        blocks.append(_parse(joined + "\n", delimiter, other_width, quote, None))
        numbers.append(np.array([row.number - 1 for row in rows]))
    is_usual = np.ones(sum(map(len, blocks)), bool)
    is_usual[np.concatenate([[], *numbers]).astype(int)] = False
    return _interleaved(blocks, [np.flatnonzero(is_usual), *numbers], quote in text)


def _parse(
    text: str, delimiter: str, width: int, quote: str, on_other_width: Callable[[Any], str] | None
) -> Any:
    names = list(map(str, range(width)))
    data = text.encode(errors="replace")
    return csv.read_csv(
        pa.BufferReader(data),
        # On one thread, or the rows that are set aside have no numbers.
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=delimiter,
            quote_char=quote,
            escape_char="\\" if quote == "'" else False,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=on_other_width,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )


def _interleaved(blocks: list[Any], numbers: list[Any], has_quotes: bool) -> Rows:
    """The rows of several Arrow tables, each of which goes to the places in its `numbers`."""
    chunks = [chunk for block in blocks for column in block.columns for chunk in column.chunks]
    cells = pa.chunked_array(chunks, pa.large_string()).combine_chunks()
    breaks = pc.count_substring(cells, "\n").to_numpy() if has_quotes else None
    starts, strides, widths, lengths = np.ones((4, sum(map(len, blocks))), np.int64)
    offset = 0
    for block, places in zip(blocks, numbers, strict=True):
        size = block.num_rows * block.num_columns
        starts[places] = offset + np.arange(block.num_rows)
        strides[places] = block.num_rows
        widths[places] = block.num_columns
        if breaks is not None:
            lengths[places] += breaks[offset : offset + size].reshape(block.num_columns, -1).sum(0)
        offset += size
    lines = np.cumsum(lengths) - lengths + 1
    return Rows(pc.ascii_ltrim(cells, " "), starts, strides, widths, lines)
