"""Building exported C with the system's compiler."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path


class CannotCompile(Exception):
    """The message says why, as a clause."""


@contextmanager
def compiled(sources: Mapping[str, str], main: str, flags: Sequence[str] = ()) -> Iterator[Path]:
    """Yield the file that is built from `main`, one of `sources`, by the compiler in CC or else cc, gcc or clang."""
    named = shlex.split(os.environ.get("CC", ""))
    candidates = [named] if named else [["cc"], ["gcc"], ["clang"]]
    command = next((words for words in candidates if shutil.which(words[0])), None)
    if command is None:
        raise CannotCompile(f"CC names {named[0]}, which was not found" if named else "no C compiler was found")
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        words = [*command, "-std=c99", "-O2", *flags, main, "-o", "built.bin", "-lm"]
        done = subprocess.run(words, cwd=scratch, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(scratch, "built.bin").is_file():
            said = next((line for line in done.stderr.splitlines() if "error" in line), f"status {done.returncode}")
            raise CannotCompile(f"{command[0]} failed ({said})")
        yield Path(scratch, "built.bin")
