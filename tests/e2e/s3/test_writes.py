"""Writes through the endpoint, in a dataset whose reads are never confirmed."""

import io
import os
import random
import subprocess
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import boto3
import pandas as pd
import pytest
from botocore.exceptions import ClientError
from clients import GATEWAY, ODD_KEYS, SECRET, SOURCE, boto, duck, options
from deltalake import DeltaTable, write_deltalake

gateway, source = boto(GATEWAY), boto(SOURCE)
ROOT = "bucket/data/written"


def read(s3, key):
    return s3.get_object(Bucket="bucket", Key=key)["Body"].read()


def test_duckdb_overwrites_a_file_and_reads_it_back():
    for rows in [10, 300_000, 7]:
        file = f"'s3://{ROOT}/duck.parquet'"
        duck(GATEWAY).execute(f"copy (select * from range({rows})) to {file}")
        for endpoint in [GATEWAY, SOURCE]:
            assert duck(endpoint).execute(f"select count(*) from {file}").fetchone() == (rows,)


def test_pandas_and_delta():
    frame, where = pd.DataFrame({"n": range(100)}), {"endpoint_url": GATEWAY}
    frame.to_parquet(f"s3://{ROOT}/frame.parquet", storage_options=where)
    assert pd.read_parquet(f"s3://{ROOT}/frame.parquet", storage_options=where).equals(frame)
    for appends in [1, 2]:
        table = f"s3://{ROOT}/delta"
        write_deltalake(table, frame, mode="append", storage_options=options(GATEWAY))
        found = DeltaTable(table, storage_options=options(GATEWAY)).to_pyarrow_dataset()
        assert found.count_rows() == 100 * appends


def test_rclone_syncs(tmp_path):
    remote = f":s3,provider=Other,env_auth,endpoint='{GATEWAY}':{ROOT}/synced"
    for names in [ODD_KEYS[:5], ODD_KEYS[2:6]]:
        folder = tmp_path / str(len(names))
        folder.mkdir()
        for name in names:
            (folder / name).write_text(name * len(names))
        subprocess.check_call(["rclone", "sync", folder, remote], env=os.environ)
        subprocess.check_call(["rclone", "check", "--download", folder, remote], env=os.environ)


def test_the_next_read_sees_each_kind_of_write():
    where, other = {"Bucket": "bucket", "Key": "data/written/a"}, "data/written/b é+"
    for content in [b"small", random.Random(1).randbytes(20 << 20), b""]:
        gateway.upload_fileobj(io.BytesIO(content), **where)
        assert read(gateway, where["Key"]) == read(source, where["Key"]) == content
    with pytest.raises(ClientError, match="PreconditionFailed"):
        gateway.put_object(**where, Body=b"x", IfNoneMatch="*")
    gateway.put_object(Bucket="bucket", Key=other, Body=b"other", Metadata={"a": "b"})
    gateway.copy_object(**where, CopySource={"Bucket": "bucket", "Key": other})
    assert (read(gateway, where["Key"]), read(gateway, other)) == (b"other", b"other")
    assert gateway.head_object(**where)["Metadata"] == {"a": "b"}
    gateway.delete_object(**where)
    gateway.delete_objects(Bucket="bucket", Delete={"Objects": [{"Key": other}]})
    for key in [where["Key"], other]:
        with pytest.raises(ClientError, match="NoSuchKey"):
            read(gateway, key)


@pytest.mark.parametrize("key", ["secret/a", "data/../secret/a", "database"])
def test_nothing_outside_the_prefix_is_touched(key):
    outside, inside = {"Bucket": "bucket", "Key": key}, {"Bucket": "bucket", "Key": "data/x"}
    for call in [
        lambda: gateway.put_object(**outside, Body=b"x"),
        lambda: gateway.delete_object(**outside),
        lambda: gateway.create_multipart_upload(**outside),
        lambda: gateway.copy_object(**inside, CopySource=outside),
        lambda: gateway.delete_objects(Bucket="bucket", Delete={"Objects": [{"Key": key}]}),
        lambda: gateway.list_object_versions(Bucket="bucket", Prefix=key),
    ]:
        with pytest.raises(ClientError, match="AccessDenied"):
            call()


def test_what_is_refused():
    with pytest.raises(ClientError, match="MethodNotAllowed"):
        gateway.delete_bucket(Bucket="bucket")
    keys = {"aws_access_key_id": "reader", "aws_secret_access_key": SECRET}
    with pytest.raises(ClientError, match="read-only"):
        boto3.client("s3", endpoint_url=GATEWAY, **keys).delete_object(
            Bucket="bucket", Key="data/x"
        )
    where = {"Bucket": "bucket", "Key": "data/written/presigned"}
    for version in ["s3", "s3v4"]:
        url = boto(GATEWAY, signature_version=version).generate_presigned_url("put_object", where)
        urlopen(Request(url, version.encode(), {"content-type": ""}, method="PUT"), timeout=30)
        assert read(gateway, where["Key"]) == version.encode()
        copy = {"x-amz-copy-source": "bucket/data/listed%20%C3%A9"}
        with pytest.raises(HTTPError, match="403"):
            urlopen(Request(url, headers=copy, method="PUT"), timeout=30)
