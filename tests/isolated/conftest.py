import os
import shutil
import subprocess

import pytest
from isolated.namespace import Namespace


@pytest.fixture
def namespace(tmp_path):
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip", "strace")))
    if not tools or subprocess.run([*Namespace.UNSHARE, "true"]).returncode:
        refuse = pytest.fail if os.environ.get("CI") else pytest.skip
        refuse("needs strace, iproute2 and the right to make a network namespace")
    with Namespace(tmp_path) as made:
        yield made
