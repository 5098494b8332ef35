"""The table of results in docs/performance.md.

Each version of JAX, and each kind of device, has a column of ratios. The other figures of a line
are those of the first such column.
"""

import platform
import re
import statistics
from importlib import metadata
from pathlib import Path

import jax
import psutil

from reljax._engine.xla.devices import cores, describe

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SECTION = re.compile(r"(?<=<!-- benchmarks -->\n).*?(?=<!-- end -->)", re.DOTALL)
COLUMN = f"JAX {'.'.join(jax.__version__.split('.')[:2])}" + (
    "" if jax.default_backend() == "cpu" else f" on {jax.default_backend().upper()}"
)
DETAILS = ["target", "rows/s", "compile", "peak memory", "error"]


def cells(comparison):
    sides, target = (comparison.ours, comparison.peer), comparison.target
    memory = (f"{side.peak_bytes / 1e9:.2f}" if side.peak_bytes else "–" for side in sides)
    return {
        "work": comparison.work,
        "beside": comparison.peer.name,
        COLUMN: f"**{three_digits(comparison.ratio)}**",
        "target": three_digits(target) if target else "",
        "rows/s": " / ".join(map(rate, sides)),
        "compile": f"{comparison.ours.compile_seconds:.1f} s",
        "peak memory": " / ".join(memory) + " GB",
        "error": " / ".join("–" if side.error is None else f"{side.error:.0e}" for side in sides),
    }


def write(comparison):
    page = PAGE.read_text("utf-8")
    text = SECTION.search(page)[0]
    rows = [
        [cell.strip() for cell in line[1:-1].split("|")] for line in re.findall(r"(?m)^\| .*", text)
    ]
    lines = {tuple(row[:2]): dict(zip(rows[0], row, strict=True)) for row in rows[1:]}
    machines = dict(re.findall(r"(?m)^- \*\*(.*?)\*\*: (.*)", text)) | {COLUMN: hardware()}
    notes = dict(re.findall(r"(?m)^- \*([^*].*?)\*: (.*)", text))

    new = cells(comparison)
    line = lines.setdefault((new["work"], new["beside"]), new)
    line[COLUMN] = new[COLUMN]
    if min(machines) == COLUMN:
        line |= new
        has_several_peers = [work for work, _ in lines].count(comparison.work) > 1
        label = comparison.work + f", beside {comparison.peer.name}" * has_several_peers
        notes |= {label: f"{comparison.note}."} if comparison.note else {}

    headers = ["work", "beside", *sorted(machines), *DETAILS]
    text = "\n".join(
        [
            f"| {' | '.join(headers)} |",
            "|---|---|" + "--:|" * (len(headers) - 2),
            *(f"| {' | '.join(each.get(h, '') for h in headers)} |" for each in lines.values()),
            "",
            *(f"- *{work}*: {note}" for work, note in notes.items()),
            "",
            "Measured on:",
            "",
            *(f"- **{column}**: {machine}" for column, machine in sorted(machines.items())),
            "",
        ]
    )
    PAGE.write_text(SECTION.sub(lambda _: text, page), "utf-8")


def hardware():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text("utf-8")) if info.exists() else None
    memory = psutil.virtual_memory().total / 2**30
    versions = ", ".join(f"{n} {metadata.version(n)}" for n in ("jax", "numpy", "scipy", "pyarrow"))
    return (
        f"{name[1] if name else platform.machine()}, {cores()} cores, {memory:.0f} GiB; "
        f"device: {describe(jax.local_devices())}. Python {platform.python_version()}, {versions}."
    )


def three_digits(number):
    return f"{float(f'{number:.3g}'):,g}"


def rate(side):
    scale, unit = next(pair for pair in ((1e6, " M"), (1e3, " k"), (0, "")) if side.rate >= pair[0])
    spread = (max(side.seconds) - min(side.seconds)) / 2 / statistics.median(side.seconds)
    figure = f"{three_digits(side.rate / (scale or 1))}{unit}"
    return f"{figure} ±{spread:.0%}" if len(side.seconds) > 1 else figure
