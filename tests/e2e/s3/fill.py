"""Writes the same tables into each folder of the source."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import zarr
from clients import FOLDERS, ODD_KEYS, SOURCE, arrow, boto, options
from deltalake import write_deltalake

s3 = boto(SOURCE, retries={"max_attempts": 10})
s3.create_bucket(Bucket="bucket")


def put(key, body):
    s3.put_object(Bucket="bucket", Key=key, Body=body)


rows = np.arange(30_000)
cities = np.array(["Oslo", "São Paulo", "A+B 5%"])[rows % 3]
table = pa.table({"n": rows, "day": rows % 2, "city": cities})
for folder in FOLDERS:
    root = f"bucket/data/{folder}"
    for key in ODD_KEYS:
        put(f"data/{folder}/odd/{key}", key.encode() * 10)
    put(f"data/{folder}/odd/empty", b"")
    ds.write_dataset(
        table,
        f"{root}/hive",
        filesystem=arrow(SOURCE),
        format="parquet",
        partitioning=["day", "city"],
        partitioning_flavor="hive",
    )
    # pandas can't read the folder markers that pyarrow writes, from any endpoint.
    table.to_pandas().to_parquet(
        f"s3://{root}/frame", partition_cols=["day"], storage_options={"endpoint_url": SOURCE}
    )
    for _ in range(2):
        write_deltalake(f"s3://{root}/delta", table, mode="append", storage_options=options(SOURCE))
    array = zarr.create_array(
        f"s3://{root}/zarr",
        shape=(40, 40),
        chunks=(20, 20),
        dtype="i4",
        storage_options={"endpoint_url": SOURCE},
    )
    # The other chunks are never written, and their absence is part of the result.
    array[:20] = np.arange(800).reshape(20, 40)

put("data/listed é", b"12345")
put("data/marker/", b"")
put("database", b"outside")
put("secret/a", b"outside")
put(
    "inventory/data/1.csv.gz",
    gzip.compress(b'"bucket","data/listed+%C3%A9","5"\n"bucket","secret/a","7"'),
)
parts = [{"key": "inventory/data/1.csv.gz"}]
index = {"fileFormat": "CSV", "fileSchema": "Bucket, Key, Size", "files": parts}
put("inventory/manifest.json", json.dumps(index))
