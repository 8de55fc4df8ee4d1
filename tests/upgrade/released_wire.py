"""Reports and publications as a program reads them that was written against the release's .proto files."""

import ast
from functools import cache

import numpy as np
from google.protobuf import descriptor_pool, message_factory

from support.release import released_source

_TYPES = {1: "<f8", 2: "<c16", 3: "<i8", 4: "u1", 5: "?"}


@cache
def _pool():
    """A pool of its own, as this checkout's messages have the same names."""
    pool = descriptor_pool.DescriptorPool()
    for name in ("array", "report", "publication"):
        module = ast.parse((released_source() / f"node/tieline_node/wire/{name}_pb2.py").read_text())
        constants = (node.value for node in ast.walk(module) if isinstance(node, ast.Constant))
        pool.AddSerializedFile(max((value for value in constants if isinstance(value, bytes)), key=len))
    return pool


def decoded(name, data):
    return message_factory.GetMessageClass(_pool().FindMessageTypeByName(f"tieline.v1.{name}")).FromString(data)


def read_reports(path):
    data, reports = path.read_bytes(), []
    while data:
        end = 4 + int.from_bytes(data[:4], "little")
        reports.append(decoded("Report", data[4:end]))
        data = data[end:]
    return reports


def numbers(array):
    return np.frombuffer(array.data, _TYPES[array.type]).reshape(array.shape) if array.type else np.zeros(0)


def assert_same_estimate(got, expected, tolerance, where):
    """Residuals and the objective are in deviations, which are as small as a thousandth of a pu."""
    assert (got.converged, got.degrees_of_freedom) == (expected.converged, expected.degrees_of_freedom), where
    assert set(expected.columns) <= set(got.columns), where
    limits = dict.fromkeys(("bus_status", "closed", "meter_status", "dropped"), 0)
    limits |= {"state": 1, "state_std": 1, "fitted": 100, "flows": 100, "normalized_residual": 1e4}
    pairs = [(name, getattr(got, name), getattr(expected, name), limit) for name, limit in limits.items()]
    pairs += [(name, got.columns[name], column, 100) for name, column in expected.columns.items()]
    pairs += [("readings", got.frame.values, expected.frame.values, 1e-6)]
    for name, one, other, limit in pairs:
        ours, theirs = numbers(one), numbers(other)
        if name == "normalized_residual" and theirs.size:
            # Those of exact readings were rounding noise in the release, by up to a quarter of their size.
            ours, theirs = (column[numbers(expected.frame.stds) != 0] for column in (ours, theirs))
        np.testing.assert_allclose(
            ours, theirs, rtol=0, atol=limit * tolerance, strict=True, err_msg=f"{name} of {where}"
        )
    np.testing.assert_allclose(got.objective, expected.objective, 1e3 * tolerance, 1e4 * tolerance, err_msg=where)
