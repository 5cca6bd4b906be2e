"""rtegrad against MMC on cube60b. The variable MMC gives the path of its program."""

import re
import tempfile
from functools import partial
from pathlib import Path

import rtegrad
from benchmarks.native_peer import Contest, PeerRun, compare, given_program, run_program

PEER_PATHS, PATHS = 300_000, 10**6
BEAM = [30.1, 30.2, 0]  # MMC's benchmark has its beam here, off the edges of its mesh.
ARGUMENTS = "--bench dmmc-cube60b -c sse -M G -D T"  # The last flag prints the absorbed share.


def run_mmc(program: Path, paths: int, seed: int) -> PeerRun:
    command = [program, *ARGUMENTS.split(), "-n", str(paths), "-E", str(seed)]
    with tempfile.TemporaryDirectory() as folder:
        printed, seconds = run_program(command, folder)
    if not (percent := re.search(r"absorbed:.*?(\d+\.\d+)%", printed)):
        raise SystemExit(f"{program} printed no absorbed share:\n{printed}")
    return PeerRun(float(percent[1]) / 100, seconds)


def measure() -> dict[str, str]:
    if not (program := given_program("MMC")):
        return {}
    cube = rtegrad.load("cube60b", {"objective": None, "initial.position": BEAM})
    run = partial(run_mmc, program)
    contest = Contest("MMC", "`cube60b`", run, PEER_PATHS, cube, PATHS, peer_starts_inside=True)
    return {"mmc": compare(contest)}
