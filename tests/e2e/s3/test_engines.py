"""Each engine gets from the gateway what it gets from the source."""

import os
import subprocess

import pandas as pd
import polars as pl
import pyarrow.dataset as ds
import pytest
import s3fs
import zarr
from clients import FOLDERS, GATEWAY, ODD_KEYS, SOURCE, arrow, duck, options
from deltalake import DeltaTable

TOTAL = sum(range(30_000))


def with_duckdb(endpoint, root):
    files = f"read_parquet('s3://{root}/hive/*/*/*.parquet', hive_partitioning = true)"
    query = f"select day, city, sum(n) from {files} group by all order by all"
    groups = duck(endpoint).execute(query).fetchall()
    assert len(groups) == 6 and sum(group[2] for group in groups) == TOTAL
    return groups


def with_pandas(endpoint, root):
    frame = pd.read_parquet(f"s3://{root}/frame", storage_options={"endpoint_url": endpoint})
    assert frame.n.sum() == TOTAL
    return frame.sort_values("n").to_dict("list")


def with_s3fs(endpoint, root):
    fs = s3fs.S3FileSystem(endpoint_url=endpoint)
    contents = {name: fs.cat_file(name) for name in fs.find(f"{root}/odd")}
    assert len(contents) == len(ODD_KEYS) + 1
    return contents, fs.glob(f"{root}/hive/**/*.parquet"), fs.ls(root), fs.exists(f"{root}/none")


def with_pyarrow(endpoint, root):
    dataset = ds.dataset(f"{root}/hive", filesystem=arrow(endpoint), partitioning="hive")
    table = dataset.to_table(filter=ds.field("day") == 1).sort_by("n")
    assert len(table) == 15_000
    return table


def with_polars(endpoint, root):
    files = f"s3://{root}/hive/**/*.parquet"
    frame = pl.scan_parquet(files, hive_partitioning=True, storage_options=options(endpoint))
    rows = frame.sort("n").collect().rows()
    assert len(rows) == 30_000
    return rows


def with_zarr(endpoint, root):
    array = zarr.open(f"s3://{root}/zarr", mode="r", storage_options={"endpoint_url": endpoint})[:]
    assert array.sum() == sum(range(800))
    return array.tolist()


def with_delta(endpoint, root):
    table = DeltaTable(f"s3://{root}/delta", storage_options=options(endpoint))
    assert table.version() == 1
    return table.to_pyarrow_dataset().to_table().sort_by("n")


def with_rclone(endpoint, root):
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": endpoint}
    env = os.environ | {f"RCLONE_CONFIG_R_{name}": value for name, value in remote.items()}
    commands = [["ls"], ["md5sum"], ["md5sum", "--download"], ["lsl", "--use-server-modtime"]]
    said = [subprocess.check_output(["rclone", *it, f"r:{root}/odd"], env=env) for it in commands]
    assert all(text.count(b"\n") == len(ODD_KEYS) + 1 for text in said), said
    return [sorted(text.splitlines()) for text in said]


ENGINES = [function for name, function in globals().copy().items() if name.startswith("with_")]


@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.parametrize("engine", ENGINES)
def test_the_result_is_the_sources(engine, folder):
    root = f"bucket/data/{folder}"
    assert engine(GATEWAY, root) == engine(SOURCE, root)
