"""Parquet files."""

from pathlib import Path

from ..._errors import require
from .._limits import MAX_CHANNELS, Budget, check_bytes, check_limit
from .._objects import table_of
from .._options import Options
from .._table import Table


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in b",;\t _"


def load(path: Path, options: Options) -> Table:
    parquet = require("pyarrow.parquet", "files", "reading Parquet")
    with path.open("rb") as file:
        metadata = parquet.read_metadata(file)
        check_limit(metadata.num_columns, MAX_CHANNELS, "channels")
        Budget().spend((metadata.num_rows, metadata.num_columns))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        Budget().spend([sum(chunk.num_values for chunk in chunks)])
        check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
        columns = list(map(metadata.schema.column, range(metadata.num_columns)))
        check_bytes(metadata.num_rows * sum(max(column.length, 0) for column in columns))
        # As a dictionary, a long text that every row repeats is held once.
        texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        reader = parquet.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
        return table_of(reader.read(use_threads=False).to_pandas(use_threads=False))
