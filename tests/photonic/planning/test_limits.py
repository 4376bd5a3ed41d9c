import subprocess
import sys

from tests.photonic.limits_script import ATTEMPTS


def test_every_limit_is_refused_under_a_cap_on_memory_and_time(pytestconfig):
    command = [sys.executable, "-m", "tests.photonic.limits_script"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.stdout.splitlines() == [f"{name}: refused" for name in ATTEMPTS], done.stderr
