"""The page that `analyse --out` writes: one file, with no script and nothing to fetch."""

import base64
import io
import warnings
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from narxsearch.analysis.figures import MOST_INPUTS, MOST_TARGETS, bode_figure, static_figure, step_figure
from narxsearch.analysis.linearisation import Linearisation
from narxsearch.analysis.summary import summary
from narxsearch.errors import InputError
from narxsearch.files import write_whole
from narxsearch.text import printable, shortened

# By these first words a later analysis knows that it may replace the file.
OPENING = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="narxsearch analyse">'
)
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
pre { background: #f6f6f4; padding: 1rem; overflow-x: auto }
h2 { margin-bottom: 0 }
p { color: #666; margin-top: 0 }
img { max-width: 100% }
"""


def write_page(found: Linearisation, path: Path) -> None:
    """Write the summary and the plots. Only an earlier page of this kind is replaced."""
    if path.exists() and not _replaceable(path):
        raise InputError(f"{path} exists and is not an earlier analysis. Remove it, or choose another name.")
    if blocking := next((parent for parent in path.parents if parent.exists() and not parent.is_dir()), None):
        raise InputError(f"Cannot write {path}: {blocking} is not a folder.")
    text = page(found)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path.resolve(), text)


def _replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(OPENING)) in (b"", OPENING.encode())


def page(found: Linearisation) -> str:
    """Return the page's HTML."""
    targets = found.model.roles.targets
    title = escape(f"Analysis of {shortened(printable(', '.join(targets)), 100)}")
    plots = [
        ("Step response", "The linearised model's change after a unit step. The dashed line is the gain.", step_figure),
        ("Bode plot", "The linearised model's gain and phase, up to the Nyquist frequency.", bode_figure),
    ]
    if found.point.inputs:
        note = "Where the full model rests as one input moves and the others are held. The dot is the operating point."
        plots.append(("Static curve", note, static_figure))
    body = [f"<h1>{title}</h1>", "<pre>" + escape("\n".join(summary(found))) + "</pre>"]
    if len(targets) > MOST_TARGETS or len(found.input_names) > MOST_INPUTS:
        body.append(f"<p>The plots show no more than the first {MOST_INPUTS} inputs and {MOST_TARGETS} targets.</p>")
    for heading, note, draw in plots:
        body.append(f'<h2>{heading}</h2><p>{note}</p><img alt="{heading}" src="{_data_url(draw(found))}">')
    head = (
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{STYLE}</style>"
    )
    return f"{OPENING}{head}</head><body>{''.join(body)}</body></html>\n"


def _data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
