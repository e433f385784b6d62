"""Runs SQL statements in a new DuckDB, and prints the seconds that they took and the last result."""

import sys
import time
from importlib.resources import files
from pathlib import Path

import duckdb

httpfs = next(Path(str(files("duckdb_extension_httpfs"))).rglob("httpfs.duckdb_extension"))
connection = duckdb.connect(config={"autoinstall_known_extensions": False})
connection.load_extension(str(httpfs))
connection.execute("set http_proxy = ''; set enable_progress_bar = false")
began = time.monotonic()
result = connection.execute(sys.argv[1]).fetchall()
print(time.monotonic() - began, result)
