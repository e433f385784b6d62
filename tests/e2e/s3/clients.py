"""Each client, pointed at an endpoint. Nothing else differs between the source and the gateway."""

import os
from importlib.resources import files
from pathlib import Path

import boto3
from botocore.config import Config

SOURCE, GATEWAY = os.environ["SOURCE"], os.environ["GATEWAY"]
KEY_ID, SECRET = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
# In the catalog, read on demand, and neither.
FOLDERS = ["planned", "lake", "loose"]
ODD_KEYS = ["a b", "a+b", "50%", "%41", "é ü", "a&<b>", "x=1/y?z#"]


def boto(endpoint, **config):
    return boto3.client("s3", endpoint_url=endpoint, config=Config(**config))


def options(endpoint):
    """For the clients that are built on Rust's object_store."""
    return {"aws_endpoint_url": endpoint, "aws_allow_http": "true"}


def arrow(endpoint):
    from pyarrow.fs import S3FileSystem

    return S3FileSystem(endpoint_override=endpoint, access_key=KEY_ID, secret_key=SECRET)


def duck(endpoint):
    import duckdb

    # The extension comes from its PyPI package, so that DuckDB downloads nothing.
    httpfs = next(Path(str(files("duckdb_extension_httpfs"))).rglob("httpfs.duckdb_extension"))
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.load_extension(str(httpfs))
    connection.execute(
        f"create secret (type s3, key_id '{KEY_ID}', secret '{SECRET}', url_style 'path', "
        f"endpoint '{endpoint.removeprefix('http://')}', use_ssl false)"
    )
    return connection
