"""Column names, matched as people type them."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from narxsearch.errors import InputError
from narxsearch.text import shortened


def folded(name: object) -> str:
    """The name without regard to case, spaces, underscores, invisible marks or the way its accents are encoded."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(c for c in text if c.isprintable() and c not in " _")


def shown(text: object) -> str:
    """Users' text in a message: quoted, short, and without control characters."""
    return repr(shortened(str(text), 60, "..."))


def listed(names: Iterable[object], most: int = 12) -> str:
    names = list(names)
    return ", ".join(map(shown, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def matches(name: str, names: Sequence[str]) -> list[str]:
    return [name] if name in names else [known for known in names if folded(known) == folded(name)]


def resolve_name(name: str, names: Sequence[str], source: str, kind: str = "column") -> str:
    found = matches(name, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{source}: {shown(name)} could be any of {listed(found)}; write it exactly")
    by_fold = {folded(known): known for known in names}
    near = difflib.get_close_matches(folded(name), by_fold, n=1) or [key for key in by_fold if folded(name) in key]
    hint = f" Did you mean {shown(by_fold[near[0]])}?" if near else ""
    raise InputError(f"{source} has no {kind} {shown(name)}.{hint} Its {kind}s: {listed(names)}")


def split_names(text: str, names: Sequence[str]) -> list[str]:
    """Cut a list at its commas, except those inside one of `names`. Unknown names stay as they were typed."""
    known = {folded(name) for name in names}
    widest = 1 + max((name.count(",") for name in names), default=0)
    parts, result = text.split(","), []
    while parts:
        sizes = range(min(widest, len(parts)), 1, -1)
        size = next((size for size in sizes if folded(",".join(parts[:size])) in known), 1)
        result.append(",".join(parts[:size]).strip())
        del parts[:size]
    return [name for name in result if name]
