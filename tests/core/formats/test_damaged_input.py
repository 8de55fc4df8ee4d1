"""Whatever happens to a file, our parsers give a result or an error that names the file."""

import os
import random

import numpy as np
import pytest

import tieline
from support.cases import grid_file
from tieline.formats.grids.powsybl.psse_records import RawFile
from tieline.formats.tables.areas import resolve_areas

ROUNDS = int(os.environ.get("TIELINE_DAMAGE_ROUNDS", "250"))
GRID = tieline.read_grid("case9")
PIECES = [
    *(bytes([byte]) for byte in b"\0\xff\xe9\n\r\t ,;:'\"[](){}%#=-+*/^.e0"),
    *(b"...", b"1e999", b"1e308", b"NaN", b"9" * 30, b"end", b"if ", b"\xff\xfe", b"PK\3\4", b"(" * 99, "²٣".encode()),
]
STATEMENTS = (
    b"define_constants;\nif 1\nmpc.bus(:, [PD QD]) = mpc.bus(:, 3:4) / sqrt(2^2);\nelse\nend\n"
    b"mpc.bus_name = {'a'; 'b'};\n"
)
TABLE = (
    b"time;id;type;bus;branch;to_bus;circuit;value;std;unit\n13/03/2026 08:00;a;vm;1;;;;345,2;1;kV\n"
    b"13/03/2026 08:00;b;p;4;2;;;1.200,5;1;\n14/03/2026 8:00 PM;c;status;4;;5;1;open;;\n"
)
METERS, WIDE = (
    b"tag,type,bus,std,scale\nA,vm,1,0.01,\nB,p,5,1,-1\n",
    b"time,A,B\n1772460030,1.0,90\n1772460031,Bad,91\n",
)
RAW = (
    b"0,100,35\n\n\n0\n1,'A',230,3\n2,'B',230\n0\n2,'1',1,,,40,15\n0\n0\n1,'1',40\n0\n1,2,'1',0.01,0.1\n0\n0\n"
    b"1,2,0,'T'\n0,0.1\n1\n1\n0\n0\n'DC',1\n1\n2\n0\n0\n0\n'M',1,1,0\n1\n1\n0\nQ\n"
)


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 20, 10_000])
        content = (
            content[:start] + rng.choice([b"", content[start:stop] * 2, *rng.choices(PIECES, k=4)]) + content[stop:]
        )
    return content


def read_grid(path):
    assert np.isfinite(tieline.read_grid(path).branches.impedance).all()


def read_measurements(path, **options):
    for frame in tieline.read_measurements(path, GRID, **options).frames:
        assert not np.isinf(frame.values).any()
        assert (frame.stds[~np.isnan(frame.values)] >= 0).all()


def read_raw(path):
    raw = RawFile(str(path), path.read_bytes().decode("latin-1"))
    assert raw.revision_33().isascii()
    raw.left_out()


def beside(path, content):
    (other := path.with_name("other.csv")).write_bytes(content)
    return other


READERS = {
    "matpower": (grid_file("dc-3").read_bytes() + STATEMENTS, read_grid),
    "measurements": (TABLE, read_measurements),
    "export": (WIDE, lambda path: read_measurements(path, meters=beside(path, METERS))),
    "meters": (METERS, lambda path: read_measurements(beside(path, WIDE), meters=path)),
    "areas": (
        b"bus,area\n" + b"".join(b"%d,A\n" % bus for bus in range(1, 10)),
        lambda path: resolve_areas(GRID, path),
    ),
    "raw": (RAW, read_raw),
}


@pytest.mark.parametrize("kind", READERS)
def test_damage_gives_a_result_or_a_clear_error(tmp_path, kind):
    (content, read), path, messages = READERS[kind], tmp_path / "damaged.m", []
    path.write_bytes(content)
    read(path)
    for seed in range(ROUNDS):
        path.write_bytes(damaged(content, random.Random(seed)))
        try:
            read(path)
        except tieline.InputError as error:
            messages.append(str(error))
    assert len(messages) > ROUNDS / 5
    assert [message for message in messages if str(tmp_path) not in message] == []
