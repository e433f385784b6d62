"""At default settings, each engine sees a write to the source as soon as that has ended."""

import json

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from clients import GATEWAY, SOURCE, arrow, boto, duck, options
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.memory import InMemoryCatalog
from pyiceberg.table import StaticTable

ROOT = "bucket/data/lake/living"
ROWS = 600_000


def column(value):
    return pa.table({"noise": np.random.default_rng(1).random(ROWS), "n": np.full(ROWS, value)})


def test_parquet_that_is_overwritten_in_place_and_deleted():
    path = f"{ROOT}/table.parquet"
    engines = [
        lambda: (
            pl.scan_parquet(f"s3://{path}", storage_options=options(GATEWAY))
            .select(pl.sum("n"))
            .collect()
            .item()
        ),
        lambda: duck(GATEWAY).execute(f"select sum(n) from 's3://{path}'").fetchone()[0],
        lambda: pq.read_table(path, filesystem=arrow(GATEWAY))["n"].to_numpy().sum(),
    ]
    for value in 1, 2, 3:
        pq.write_table(column(value), path, filesystem=arrow(SOURCE), row_group_size=ROWS // 8)
        assert [total() for total in engines] == [value * ROWS] * 3
    boto(SOURCE).delete_object(Bucket="bucket", Key=path.removeprefix("bucket/"))
    for total in engines:
        with pytest.raises(Exception, match=r"404|[Nn]ot [Ff]ound|table\.parquet"):
            total()


def test_an_iceberg_version_hint():
    catalog = InMemoryCatalog("lake", warehouse=f"s3://{ROOT}", **{"s3.endpoint": SOURCE})
    catalog.create_namespace("iceberg")
    rows = pa.table({"n": [1, 2, 3]})
    table = catalog.create_table("iceberg.table", rows.schema)
    hint = f"{table.location()}/metadata/version-hint.text".removeprefix("s3://bucket/")
    for count in 3, 6, 9:
        table.append(rows)
        name = table.metadata_location.rpartition("/")[2]
        boto(SOURCE).put_object(Bucket="bucket", Key=hint, Body=name.encode())
        seen = StaticTable.from_metadata(table.location(), {"s3.endpoint": GATEWAY})
        assert len(seen.scan().to_arrow()) == count


def test_deltas_last_checkpoint():
    url, rows = f"s3://{ROOT}/delta", pa.table({"n": [1, 2, 3]})
    pointer = f"{url}/_delta_log/_last_checkpoint".removeprefix("s3://bucket/")
    for version in range(3):
        write_deltalake(url, rows, mode="append", storage_options=options(SOURCE))
        DeltaTable(url, storage_options=options(SOURCE)).create_checkpoint()
        seen = DeltaTable(url, storage_options=options(GATEWAY))
        assert (seen.version(), len(seen.to_pyarrow_table())) == (version, 3 * version + 3)
        said = boto(GATEWAY).get_object(Bucket="bucket", Key=pointer)["Body"]
        assert json.load(said)["version"] == version


def test_zarr_that_is_rewritten_after_a_partial_read():
    url = f"s3://{ROOT}/zarr"
    array = zarr.create_array(
        url, shape=(40, 40), chunks=(10, 10), dtype="i4", storage_options={"endpoint_url": SOURCE}
    )
    for value, part in (1, slice(20)), (2, slice(None)), (0, slice(None)):
        array[:] = value
        seen = zarr.open(url, mode="r", storage_options={"endpoint_url": GATEWAY})
        assert (seen[part] == value).all()
