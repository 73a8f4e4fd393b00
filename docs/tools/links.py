"""An MkDocs hook for links that leave docs/. They work in a clone, but the site does not hold their files."""

import logging
import re
from pathlib import Path
from typing import Any

log = logging.getLogger("mkdocs.hooks.links")
OUTSIDE = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)")


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Replace each such link by its text, and warn if its file does not exist."""
    for _text, path in OUTSIDE.findall(markdown):
        if not (Path(page.file.abs_src_path).parent / path).exists():
            log.warning(f"{page.file.src_uri} links to {path}, which does not exist.")
    return OUTSIDE.sub(r"\1", markdown)
