"""Prints the result of one SQL statement, run by DuckDB with its own HTTP reader."""

import sys
from importlib.resources import files
from pathlib import Path

import duckdb

# The extension comes from its PyPI package, so that DuckDB downloads nothing.
httpfs = next(Path(str(files("duckdb_extension_httpfs"))).rglob("httpfs.duckdb_extension"))
connection = duckdb.connect(config={"autoinstall_known_extensions": False})
connection.load_extension(str(httpfs))
connection.execute("set http_proxy = ''")
print(connection.execute(sys.argv[1]).fetchall())
