"""Tables whose columns have types: Parquet files and folders, and frames in memory."""

import hashlib
import json
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from reljax._base import arrays
from reljax._base.errors import StudyError, listing, warn
from reljax._base.files import Files
from reljax._tables.columns import Column
from reljax._tables.headers import check_repeats, letter, trimmed
from reljax._tables.source import Source
from reljax._tables.table import Table

_UNNAMED_INDEX = "__index_level_0__"
_MAGIC = b"PAR1"
_SUFFIXES = (".parquet", ".parq", ".pq")
_RESULT_KEY = b"reljax"
"""In the footer of each part of a result."""
_PORTABLE = {
    pa.null(): pa.string(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.int64(),
    pa.float16(): pa.float32(),
    pa.string_view(): pa.large_string(),
    pa.binary_view(): pa.large_binary(),
    pa.date64(): pa.date32(),
    pa.duration("ns"): pa.duration("us"),
}


def read_parquet(content: bytes, source: Source, expected: Collection[str]) -> Table:
    cells = _decode(content, source.path)
    with suppress(KeyError, TypeError, ValueError):
        for index in cells.schema.pandas_metadata["index_columns"]:
            if isinstance(index, dict) and index["name"] not in (None, *cells.column_names):
                warn(
                    f"{source.path}: the index '{index['name']}' is stored as a range and not as "
                    "a column, and is left out. To keep it, save with index=True"
                )
    return _from_arrow(cells, source.path, source, expected)


def read_folder(files: Files, source: Source, expected: Collection[str]) -> Table:
    """The parts in the order of their names. Folders named key=value give a column each."""
    folder = files.path(source.path)
    parts, own = [], Files(folder)
    for path in _part_paths(folder, source.path):
        part = _decode(own.read(path.as_posix()), f"{source.path}/{path.as_posix()}")
        for key, equals, value in (name.partition("=") for name in path.parts[:-1]):
            if equals and unquote(key) not in part.column_names:
                text = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                part = part.append_column(unquote(key), pa.repeat(arrays.string(text), len(part)))
        parts.append(part)
    if not parts:
        raise StudyError(f"{source.path} is a folder, and holds no Parquet file")
    files.record(source.path, repr(own.digests).encode())
    whole = _concatenated(parts, source.path)
    _check_finished(whole, source.path)
    return _from_arrow(whole, source.path, source, expected)


def read_frame(frame: Any, files: Files, key: str, expected: Collection[str]) -> Table:
    """A pandas DataFrame, or anything else that offers Arrow's stream interface."""
    name, source = f"the {key} DataFrame", Source(key, "")
    if hasattr(frame, "reset_index"):
        table = _table(*_from_pandas(frame, name), name, source, expected)
    else:
        table = _from_arrow(pa.table(frame), name, source, expected)
    files.record(f"{name} {len(files.digests)}", _digest(table))
    return table


def _concatenated(parts: Sequence[pa.Table], name: str) -> pa.Table:
    with suppress(pa.ArrowException):
        return pa.concat_tables(parts, promote_options="permissive")
    try:
        return pa.concat_tables(map(_loosely_typed, parts), promote_options="permissive")
    except pa.ArrowException as error:
        raise StudyError(f"{name}: the parts have different columns: {error}") from None


def _loosely_typed(part: pa.Table) -> pa.Table:
    """The part with no type for its empty columns: pandas writes empty text as floats."""
    columns = [
        pa.nulls(len(part))
        if pc.all(column.is_null(nan_is_null=True), min_count=0).as_py()
        else _portable(column)
        for column in part.columns
    ]
    return pa.Table.from_arrays(columns, part.column_names, metadata=part.schema.metadata)


def _check_finished(whole: pa.Table, name: str) -> None:
    """Warn if the folder is a result of reljax that lacks some of its rows."""
    with suppress(KeyError, TypeError, ValueError):
        rows = int(json.loads(whole.schema.metadata[_RESULT_KEY])["rows"])
        if len(whole) < rows:
            warn(f"{name} is a result with only {len(whole):,} of its {rows:,} rows")


def _part_paths(folder: Path, name: str) -> list[Path]:
    """The Parquet files, in order. As in Spark, a name that starts with _ or . is no part."""

    def is_hidden(step: str) -> bool:
        return step.startswith(".") or (step.startswith("_") and "=" not in step)

    def is_part(path: Path) -> bool:
        if path.suffix.lower() in _SUFFIXES and not path.is_dir():
            return True
        with suppress(OSError), path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
        return False

    def counted(path: Path) -> list[Any]:  # part-2 comes before part-10.
        pieces = re.split("([0-9]+)", path.as_posix())
        return [[int(p) if i % 2 else p for i, p in enumerate(pieces)], path]

    found = (p for p in folder.rglob("*") if p.is_symlink() or p.is_file())
    paths = sorted((path.relative_to(folder) for path in found), key=counted)
    kinds = {path: is_part(folder / path) for path in paths if not any(map(is_hidden, path.parts))}
    parts = [path for path in kinds if kinds[path]]
    if parts and (others := [path.as_posix() for path in kinds if not kinds[path]]):
        warn(f"{name}: only Parquet files are read, and not {listing(others, most=8)}")
    return parts


def _decode(content: bytes, name: str) -> pa.Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        part = file.read().replace_schema_metadata(file.metadata.metadata)
        part.validate(full=True)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise StudyError(f"{name} cannot be read as Parquet: {error}") from None
    return part


def _from_arrow(cells: pa.Table, name: str, source: Source, expected: Collection[str]) -> Table:
    columns = [Column(_portable(column)) for column in cells.columns]
    return _table(cells.column_names, columns, name, source, expected)


def _from_pandas(frame: Any, name: str) -> tuple[list[str], list[Column]]:
    if frame.ndim != 2 or frame.columns.nlevels > 1:
        raise StudyError(f"{name} must have columns with one level of names")
    series = [
        (_UNNAMED_INDEX if title is None else title, frame.index.get_level_values(level))
        for level, title in enumerate(frame.index.names)
        if (frame.index.nlevels == 1 if title is None else title not in frame.columns)
    ]
    if frame.index.nlevels > 1:
        for level, title in enumerate(frame.index.names):
            if title is None and frame.index.get_level_values(level).dtype.kind not in "iu":
                warn(f"{name}: level {level} of the index has no name, and is left out")
    series += frame.items()
    return [str(title) for title, _ in series], [_pandas_column(cells) for _, cells in series]


def _pandas_column(cells: Any) -> Column:
    try:
        converted = pa.array(cells, from_pandas=True)
        if not isinstance(converted.type, pa.ExtensionType):  # Periods and intervals go as text.
            chunks = getattr(converted, "chunks", [converted])
            return Column(_portable(pa.chunked_array(chunks, converted.type)))
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return Column.mixed([None if gap else c for c, gap in zip(cells, cells.isna(), strict=True)])


def _table(
    titles: Sequence[str],
    columns: Sequence[Column],
    name: str,
    source: Source,
    expected: Collection[str],
) -> Table:
    named = []
    for index, (title, column) in enumerate(zip(titles, columns, strict=True)):
        if title != _UNNAMED_INDEX:
            named.append((trimmed(title) or f"column {letter(index)}", column))
        elif not pa.types.is_integer(column.cells.type):  # Labels are kept, mere positions not.
            named.append(("index", column))
    check_repeats(name, dict(enumerate(title for title, _ in named)), expected)
    if not named or not len(named[0][1].cells):
        raise StudyError(f"{name} has no rows")
    return Table(name, source, dict(named), usual_mark=".")


def _portable(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values in a type that Spark reads, or as text if no such type holds them."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if (kind := _portable_type(cells.type)) == cells.type:
        return cells
    if pa.types.is_duration(cells.type):
        with suppress(pa.ArrowException):
            return cells.cast(kind)
        # With its unit, since a bare count would be read as a number.
        return Column.mixed([n and f"{n} ns" for n in cells.cast(pa.string()).to_pylist()]).cells
    # An extension's storage, such as the 16 bytes of a UUID, is not what its user sees.
    for candidate in () if isinstance(cells.type, pa.BaseExtensionType) else (kind, pa.string()):
        try:
            return cells.cast(candidate)
        except pa.ArrowException:
            continue
    return Column.mixed(cells.to_pylist()).cells


def _portable_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_time(kind):
        return pa.string()
    if pa.types.is_dictionary(kind):
        return _portable_type(kind.value_type)
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return pa.timestamp("us", kind.tz)
    if pa.types.is_struct(kind) and kind.num_fields:
        return pa.struct([field.with_type(_portable_type(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_portable_type(kind.key_type), _portable_type(kind.item_type))
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return pa.list_(_portable_type(kind.value_type))
    if pa.types.is_nested(kind) or pa.types.is_interval(kind):
        return pa.string()
    return _PORTABLE.get(kind, kind)


def _digest(table: Table) -> bytes:
    """By way of Parquet, since Arrow's own buffers hold leftovers under nulls and around slices."""
    digest = hashlib.sha256()
    for header, column in table.columns.items():
        sink = pa.BufferOutputStream()
        cells = pa.Table.from_arrays([table.carried(header)], [header])
        pq.write_table(cells, sink, compression="none", use_dictionary=False, store_schema=False)
        digest.update(sink.getvalue())
        if column.stored is not None:
            digest.update(column.stored.tobytes())
    return digest.digest()
