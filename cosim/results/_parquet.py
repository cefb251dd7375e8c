"""The large tables as Parquet.

Such a file cannot be added to, and is unreadable until it is closed. So a run keeps these tables as
compressed CSV, and makes each one's Parquet file at its end.
"""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cosim.core._arrays import Floats
from cosim.results._csv import NAME_COLUMNS, cell_name
from cosim.results._disk import partial_of, sync
from cosim.results._folder import VOLTAGE_TABLES
from cosim.results._growing import open_rows

_GROUP_VALUES = 2_000_000
# Each column of each group has some hundred bytes of overhead, which few rows would not repay.
_FEWEST_GROUP_ROWS = 720
# Voltages are stored as multiples of this. Their low bits are then zero, which halves the
# file, and rounding to seven decimals gives back exactly the CSV's number.
_STEP_PU = 2.0**-24


def write_parquet(name: str, source: Path, target: Path) -> None:
    """Write the table `name` from its CSV, a group of rows at a time."""
    partial = partial_of(target)
    try:
        with open_rows(source) as lines, partial.open("wb") as file:
            columns = [cell_name(cell) for cell in next(csv.reader([lines.readline().decode()]))]
            texts = NAME_COLUMNS.get(name, ())
            kinds = {"slot": pa.int64()} | dict.fromkeys(texts, pa.string())
            schema = pa.schema([(column, kinds.get(column, pa.float64())) for column in columns])
            with pyarrow.parquet.ParquetWriter(
                file,
                schema,
                compression="zstd",
                use_dictionary=list(texts) if name in VOLTAGE_TABLES else True,
                use_byte_stream_split=columns[1:] if name in VOLTAGE_TABLES else False,
                write_statistics=["slot"],
                store_schema=False,
            ) as writer:
                count = max(_GROUP_VALUES // len(columns), _FEWEST_GROUP_ROWS)
                while text := b"".join(islice(lines, count)):
                    writer.write_table(_group(name, text, schema), row_group_size=count)
            sync(file)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _group(name: str, text: bytes, schema: pa.Schema) -> pa.Table:
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(
            column_names=schema.names, use_threads=False, block_size=min(len(text) + 1, 1 << 30)
        ),
        convert_options=pyarrow.csv.ConvertOptions(column_types=schema, null_values=[""]),
    )
    columns = table.columns
    for at, field in enumerate(schema):
        if field.type == pa.string():
            columns[at] = pa.array(map(cell_name, columns[at].to_pylist()), pa.string())
        elif at and name in VOLTAGE_TABLES:
            v_pu = np.rint(columns[at].to_numpy() / _STEP_PU) * _STEP_PU
            columns[at] = pa.array(v_pu, from_pandas=True)
    return pa.table(columns, schema=schema)


def read_parquet(name: str, path: Path) -> pd.DataFrame:
    with pyarrow.parquet.ParquetFile(path) as file:
        return _frame(name, file.read())


def parquet_chunks(
    name: str, path: Path, columns: Sequence[str], rows: int
) -> Iterator[pd.DataFrame]:
    with pyarrow.parquet.ParquetFile(path) as file:
        for batch in file.iter_batches(rows, columns=columns):
            yield _frame(name, batch)


def parquet_voltages(path: Path, rows: Sequence[int], nodes: Sequence[int]) -> Floats:
    """Return voltages by position, reading only the groups of rows that hold them."""
    wanted, found = np.asarray(rows, dtype=int), np.empty((len(rows), len(nodes)))
    with pyarrow.parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        columns = [names[node + 1] for node in nodes]
        first = 0
        for group in range(file.num_row_groups):
            end = first + file.metadata.row_group(group).num_rows
            if (inside := (first <= wanted) & (wanted < end)).any():
                table = file.read_row_group(group, list(dict.fromkeys(columns)))
                for at, column in enumerate(columns):
                    found[inside, at] = table[column].to_numpy()[wanted[inside] - first]
            first = end
    if (wanted >= first).any():
        raise ValueError("rows are missing")
    return found.round(7)


def _frame(name: str, table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas()
    return frame.round(7) if name in VOLTAGE_TABLES else frame
