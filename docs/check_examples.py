"""Run every python block of the manual and of README.md: python docs/check_examples.py [--update] [pages].

Each page has one namespace and a temporary directory. An error fails it, and so does a warning that its block
does not declare, or a declared one that does not come. Around a block:

    <!-- warns: FollowUpWarning BoundaryWarning -->    just before it: the warnings that it must give
    <!-- needs R: smcure -->                           just before it: skip it if R lacks that package
    a `text` block                                     just after it: what it prints, warnings first
    an image                                           after that: the figure that it draws

With --update, that text and those images are rewritten. Without it, text that differs is pointed out, but
does not fail: last digits and posterior draws vary between platforms.
"""

import argparse
import contextlib
import functools
import io
import re
import subprocess
import sys
import tempfile
import textwrap
import time
import traceback
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"(?P<marks>(?:^<!--[^\n]*-->\n)*)^```python\n(?P<code>.*?)^```$"
    r"(?:\n\n```text\n(?P<output>.*?)^```$)?"
    r"(?:\n\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)
ANY_FENCE = re.compile(r"^[ >\t]*(?:```+|~~~+) *py", re.MULTILINE | re.IGNORECASE)
TABLES = ("display.width", 110, "display.max_columns", 20, "display.precision", 3)


class Failure(Exception):
    """A block did not do what its page says."""


@functools.cache
def r_has(package):
    # In another process, because an rpy2 that does not match its R can crash.
    probe = "import sys, rpy2.robjects.packages as r; sys.exit(not r.isinstalled(sys.argv[1]))"
    return subprocess.run([sys.executable, "-c", probe, package], capture_output=True).returncode == 0


def marked(block, word):
    return " ".join(re.findall(rf"<!-- {word}: (.*?) -->", block["marks"])).split()


def execute(block, page, line, namespace):
    """What the block prints, after the warnings that it gives."""
    printed = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
        warnings.simplefilter("always")
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)  # as Python does for a user
        warnings.filterwarnings("always", category=DeprecationWarning, module="__main__|sm_cure")
        exec(compile("\n" * line + block["code"], str(page), "exec"), namespace)
    said = list(dict.fromkeys(f"{each.category.__name__}: {each.message}" for each in caught))
    declared = set(marked(block, "warns"))
    if {each.category.__name__ for each in caught} != declared:
        raise Failure(f"it declares the warnings {sorted(declared)}, and gave {said}")
    lines = [part for text in said for part in textwrap.wrap(text, 100, subsequent_indent="    ")]
    return "".join(f"{part.rstrip()}\n" for part in [*lines, *printed.getvalue().splitlines()])


def render(block, page, update):
    if len(plt.get_fignums()) != 1:
        raise Failure(f"an image follows it, but it drew {len(plt.get_fignums())} figures")
    target, picture = page.parent / block["image"], io.BytesIO()
    plt.gcf().savefig(picture, dpi=90)
    if update:
        Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
            target, optimize=True
        )
    elif not target.is_file():
        raise Failure(f"{block['image']} does not exist; run with --update")


def check(page, update):
    """Whether the page's blocks all ran as it says."""
    text, name = page.read_text(encoding="utf-8"), page.name
    blocks, namespace, changes, started = (
        list(BLOCK.finditer(text)),
        {"__name__": "__main__"},
        [],
        time.time(),
    )
    if len(blocks) != len(ANY_FENCE.findall(text)):
        print(f"FAILED  {name}: a python block is indented or oddly fenced, and would not be run")
        return False
    ran = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), pd.option_context(*TABLES):
        for block in blocks:
            line = text.count("\n", 0, block.start("code"))
            if absent := [package for package in marked(block, "needs R") if not r_has(package)]:
                print(f"SKIPPED {name}:{line}: it needs rpy2, R and {', '.join(absent)}")
                continue
            try:
                output = execute(block, page, line, namespace)
                if block["image"]:
                    render(block, page, update)
            except Exception as error:
                print(
                    f"FAILED  {name}:{line}: {error if isinstance(error, Failure) else traceback.format_exc()}"
                )
                return False
            finally:
                plt.close("all")
            ran += 1
            if block["output"] not in (None, output):
                changes.append((block.span("output"), output))
                print(f"{'updated' if update else 'DIFFERS'} {name}:{line}: the printed output")
    if update and changes:
        for (start, stop), output in reversed(changes):
            text = text[:start] + output + text[stop:]
        page.write_text(text, encoding="utf-8")
    if blocks:
        print(f"ok      {name}: {ran} of {len(blocks)} blocks, {time.time() - started:.1f} s", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, README.md and all of docs/")
    parser.add_argument("--update", action="store_true", help="rewrite the printed output and the figures")
    arguments = parser.parse_args()
    plt.switch_backend("Agg")
    pages = arguments.pages or [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return 0 if all([check(page.resolve(), arguments.update) for page in pages]) else 1


if __name__ == "__main__":
    sys.exit(main())
