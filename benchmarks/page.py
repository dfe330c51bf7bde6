"""Put a benchmark's table into its place in the performance page."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def machine(*packages: str) -> str:
    """The processor and the versions of `packages`, as a sentence."""
    processor, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if details.exists() and (name := re.search(r"model name\s*: (.+)", details.read_text())):
        processor = name[1]
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", *packages))
    return f"Measured on {os.cpu_count()} cores of an {processor}, with {versions}."


def publish(section: str, text: str, write: bool, page: str = "performance.md") -> None:
    """Print `text`; if `write`, also put it between the section's markers."""
    print(text)
    if write:
        path = DOCS / page
        begin, end = f"<!-- {section} -->", f"<!-- end of {section} -->"
        before, rest = path.read_text(encoding="utf-8").split(begin)
        path.write_text(f"{before}{begin}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
