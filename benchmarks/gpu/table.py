"""Write the table of what each model's kernel would do on an A100 into docs/scale.md."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jaxlib

from benchmarks.gpu import a100, studies
from benchmarks.gpu.counts import Module
from reljax._engine.xla.memory import in_bytes, kernel_bytes

PAGE = Path(__file__).parents[2] / "docs" / "scale.md"
HEADERS = [
    "study",
    "rows a call",
    "launches",
    "host reads",
    "open loops",
    "moved a row",
    "memory",
    "estimate: million rows/s",
    "with `[select]`",
]
# Both are assumed.
LAUNCH_SECONDS = 5e-6
READ_SECONDS = 1e-5
# PCIe 4.0 with 16 lanes, one way.
TO_HOST_BYTES_A_SECOND = 31.5e9


def seconds(counts):
    """The roofline model (Williams, Waterman and Patterson, 2009), plus the waits."""
    roof = max(
        counts["bytes"] / a100.BYTES_A_SECOND, counts["operations"] / a100.OPERATIONS_A_SECOND
    )
    return roof + counts["launches"] * LAUNCH_SECONDS + counts["reads"] * READ_SECONDS


def first_kernel(study):
    built = a100.build(a100.kernels(study, a100.card())[0], a100.card())
    return built.program.shape, built.compiled, Module(built.compiled.as_text()).counts()


def cells(name, study):
    # The counts take the loop over tiles, like any open loop, once.
    (chunk, tile), compiled, counts = first_kernel(study)
    counts["open_loops"] -= tile < chunk
    results = compiled.memory_analysis().output_size_in_bytes * tile / chunk
    written = tile / (seconds(counts) + results / TO_HOST_BYTES_A_SECOND)
    (_, scanned), _, scan = first_kernel(study | {"select": {"minimize": study["outputs"][0]}})
    # Finding each block's least score reads the scores and their statuses once more.
    scan.update(launches=2, reads=2, bytes=12 * scanned)
    rates = (f"{float(f'{rate / 1e6:.2g}'):,g}" for rate in (written, scanned / seconds(scan)))
    return [
        name,
        f"{tile:,}",
        *(f"{counts[key]:,}" for key in ("launches", "reads", "open_loops")),
        in_bytes(counts["bytes"] / tile),
        in_bytes(kernel_bytes(compiled)),
        *(f"< {rate}" if counts["open_loops"] else rate for rate in rates),
    ]


def main():
    chosen = {f"`{name}`": study for name, study in studies.of_each_model().items()}
    for name in ("competing", "wearout"):
        chosen[f"`sweeps/{name}.toml`"] = studies.sweep(studies.shipped(name))
    lines = [f"| {' | '.join(HEADERS)} |", "|---|" + "--:|" * (len(HEADERS) - 1)]
    # JAX does not survive fork.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(cells, chosen, chosen.values()):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    lines += ["", f"Compiled by jaxlib {jaxlib.__version__}."]
    block = "\n".join(["<!-- a100 -->", *lines, "<!-- end -->"])
    page = re.sub(r"(?s)<!-- a100 -->.*?<!-- end -->", lambda _: block, PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")
