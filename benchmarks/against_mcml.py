"""rtegrad against MCML 1 on layered skin. The variable MCML gives the path of its program."""

import itertools
import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import yaml

import rtegrad
from benchmarks.native_peer import Contest, PeerRun, compare, given_program, run_program
from rtegrad._scenario.bundled import bundled_text

PEER_PATHS, PATHS = 200_000, 10**6
WIDENING = 4  # MCML's layers have no sides, so next to no light may reach ours.
MM_PER_CM = 10


def wide_skin() -> dict[str, Any]:
    """`skin` under a pencil beam, with more cells of the same size and no detectors."""
    skin = yaml.safe_load(bundled_text("skin"))
    domain = skin["domain"]
    for axis in (0, 1):
        domain["bounds"][axis] = [WIDENING * edge for edge in domain["bounds"][axis]]
        domain["cells"][axis] *= WIDENING
    del skin["objective"]
    return skin | {"initial": {"kind": "beam", "position": [0, 0, 0], "direction": [0, 0, 1]}}


def grid_and_layers(skin: dict[str, Any]) -> list[str]:
    """The lines of MCML's input, in centimetres. Its rings are as wide and deep as our cells."""
    bounds, cells = skin["domain"]["bounds"], skin["domain"]["cells"]
    width, _, depth = (
        (high - low) / count / MM_PER_CM for (low, high), count in zip(bounds, cells, strict=True)
    )
    layers = []
    for label, run in itertools.groupby(rtegrad.simulate(skin, particles=100).labels[0, 0]):
        tissue = skin["medium"]["tissues"][label]
        absorption, sigma = (MM_PER_CM * tissue[key] for key in ("absorption", "sigma"))
        thickness = depth * len(list(run))
        layers.append(f"{tissue['index']} {absorption} {sigma} {tissue['anisotropy']} {thickness}")
    grid, air = [f"{depth} {width}", f"{cells[2]} {cells[0] // 2} 1"], "1"
    return [*grid, str(len(layers)), air, *layers, air]


def run_mcml(program: Path, medium: list[str], paths: int, _seed: int) -> PeerRun:
    """MCML takes its seed from the clock."""
    version, runs = "1.0", "1"
    lines = [version, runs, "skin.mco A", str(paths), *medium]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "skin.mci").write_text("\n".join(lines) + "\n", "utf-8")
        printed, seconds = run_program([program, "skin.mci"], folder)
        output = Path(folder, "skin.mco")
        written = output.read_text("utf-8") if output.exists() else ""
    if not (share := re.search(r"(\S+)\s*#Absorbed fraction", written)):
        raise SystemExit(f"{program} wrote no absorbed share:\n{printed}")
    return PeerRun(float(share[1]), seconds)


def measure() -> dict[str, str]:
    if not (program := given_program("MCML")):
        return {}
    skin = wide_skin()
    run, loaded = partial(run_mcml, program, grid_and_layers(skin)), rtegrad.load(skin)
    contest = Contest(
        "MCML", "`skin`, widened", run, PEER_PATHS, loaded, PATHS, peer_starts_inside=False
    )
    return {"mcml": compare(contest)}
