"""The demo, and a batch over two processes."""

import json
import os
import re
import socket
import subprocess
import sys

from numpy.testing import assert_allclose

from examples import distributed
from qojax import __main__ as demo


def test_demo(capsys):
    demo.main()
    plain, projected = (
        [float(number) for number in re.findall(r"\d\.\de-\d+", line)]
        for line in capsys.readouterr().out.splitlines()
        if "steps/s" in line
    )
    assert max(projected[:2]) < 2e-15 < 1e-6 < min(plain[:2]) and projected[2] < plain[2]


def test_two_processes_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    command = [sys.executable, distributed.__file__, address, "2"]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    ends = json.loads(next(line for line in outputs[0].splitlines() if line.startswith("[[")))
    assert_allclose(ends, distributed.final_states(distributed.initial_states()), atol=1e-12)
