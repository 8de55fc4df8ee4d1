import re

from support.commands import tieline_cli


def test_the_demo_prints_rounds_within_their_bounds_the_gap_and_the_error():
    printed = tieline_cli("demo").stdout
    rows = [cells for line in printed.splitlines() if (cells := re.findall(r"[\w.,+-]+", line)) and cells[0].isdigit()]
    assert [row[0] for row in rows] == list("123456")
    assert all(0 < int(row[3]) <= int(row[4]) <= 4 for row in rows)
    assert float(re.search(r"Gap to the centralized filter.*: (\S+) pu", printed)[1]) < 1e-9
    vm_pu, va_deg = map(float, re.search(r"root mean square: (\S+) pu and (\S+) degrees", printed).groups())
    # A filter must beat estimating each frame alone, whose standard deviations on these meters are as below.
    assert 0 < vm_pu < 2.3e-4
    assert 0 < va_deg < 1.4e-2
