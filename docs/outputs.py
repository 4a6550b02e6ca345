"""Run the manual's code, and write each block's output and picture after it.

`python docs/outputs.py [page ...]` rewrites the pages. What a block prints, and any warning, goes
in a `text` block after it. A figure is saved to the file of the image link that follows the block.
The tests run the same code, and fail if a page's printed output is stale.
"""

import contextlib
import io
import math
import re
import sys
import textwrap
import warnings
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
from matplotlib import pyplot  # noqa: E402

ROOT = Path(__file__).resolve().parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*/*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<link>\n!\[[^\n]*\]\((?P<picture>[^)\n]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
# Other processors and libraries move the last digits, by up to this share.
TOLERANCE = 0.02
_LINE_LENGTH = 100


def run(code, namespace, page):
    """What the code prints, after the warnings that a user would see."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", category=UserWarning, module="page")
        warnings.simplefilter("error", RuntimeWarning)
        exec(compile(code, str(page), "exec"), namespace)
    notices = dict.fromkeys(f"{x.category.__name__}: {x.message}" for x in caught)
    lines = [*notices, *printed.getvalue().splitlines()]
    # A table's rows stay whole, and a long sentence is wrapped.
    wrapped = [x if "  " in x or " " not in x else textwrap.fill(x, _LINE_LENGTH) for x in lines]
    return "".join(line.rstrip() + "\n" for line in wrapped)


def executed(page, save_pictures=False):
    """The page's text, with the outputs that its code gives now."""
    namespace = {"__name__": "page"}

    def with_output(block):
        output = run(block["code"], namespace, page)
        if bool(pyplot.get_fignums()) != bool(block["link"]):
            raise ValueError(
                f"In {page.name}, a block needs both a figure and an image link after it."
            )
        if block["link"] and save_pictures:
            pyplot.savefig(page.parent / block["picture"], dpi=90)
        pyplot.close("all")
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{block['code']}```\n{shown}{block['link'] or ''}"

    return BLOCK.sub(with_output, page.read_text(encoding="utf-8"))


def _are_close(first, second):
    """To the tolerance, or one in the last printed place. Two tiny p-values are alike."""
    places = len(first.partition(".")[2])
    unit = 1e-4 if "e" in first + second else 1.01 * 10.0**-places * bool(places)
    return math.isclose(float(first), float(second), rel_tol=TOLERANCE, abs_tol=unit)


def stale_lines(stored, fresh):
    """The pairs of lines that differ in more than their spacing and their last digits."""

    def agree(old, new):
        words = [re.sub(r"[\s-]+", "", NUMBER.sub("#", line)) for line in (old, new)]
        return words[0] == words[1] and all(
            map(_are_close, NUMBER.findall(old), NUMBER.findall(new))
        )

    pairs = zip([*stored.splitlines(), "(end)"], [*fresh.splitlines(), "(end)"], strict=False)
    return [(old, new) for old, new in pairs if not agree(old, new)]


if __name__ == "__main__":
    for page in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        page.write_text(executed(page, save_pictures=True), encoding="utf-8")
