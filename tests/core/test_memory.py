import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from additive_core.running.memory import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(2**20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

first = faults()
with reusing_memory():
    inside = faults()
print(first, inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It concerns glibc.")
def test_a_task_reuses_memory_under_the_settings_of_dask_and_restores_them():
    variables = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=variables)
    first, inside, after = map(int, output.split())
    assert 10 * inside < min(first, after)
