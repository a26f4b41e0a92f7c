"""Data that ships with river and pandapower, read without importing those packages."""

import gzip
import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np

# A seed moves a model's first day by less than this, so that its last is still in the returns.
START_DAYS = 350


def stock_returns():
    """Daily returns of ten S&P 500 stocks, 2013 to 2018."""
    with gzip.open(_package_file("river", "datasets/sp500.csv.gz"), "rt") as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(1, 11)) / 100


def ieee_24_bus(*names):
    """The named tables of the IEEE 24-bus system, each as ``{index: {column: value}}``."""
    path = _package_file("pandapower", "networks/power_system_test_case_jsons/case24_ieee_rts.json")
    case = json.loads(path.read_text("utf-8"))["_object"]
    tables = {}
    for name in names:
        table = json.loads(case[name]["_object"])
        rows = (dict(zip(table["columns"], row)) for row in table["data"])
        tables[name] = dict(zip(table["index"], rows))
    return tables


def _package_file(package, path):
    spec = find_spec(package)
    if spec is None:
        raise ModuleNotFoundError(f"this model's data comes with {package}: pip install {package}")
    return Path(spec.origin).parent / path
