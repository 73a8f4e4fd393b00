"""The name of an exported header, which must not hide one of the system's when its folder is on the include path."""

from pathlib import Path

# Those of standard C, of POSIX, and those that common C libraries include on their own.
_KNOWN = """
    assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdalign stdarg stdatomic
    stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string tgmath threads time uchar wchar wctype
    aio cpio devctl dirent dlfcn endian fcntl fmtmsg fnmatch ftw glob grp iconv langinfo libgen libintl monetary mqueue
    ndbm netdb nl_types poll pthread pwd regex sched search semaphore spawn strings stropts syslog tar termios trace
    ulimit unistd utime utmpx wordexp
    _ansi alloca availability byteswap conio corecrt crtdefs direct err error features features-time64 getopt intrin io
    link malloc memory newlib paths process reent sal share stdc-predef stdint-gcc syslimits vadefs values varargs
    vcruntime windows xlocale
"""
_FOLDERS = ("/usr/include", "/usr/local/include")


def header_name(stem: str) -> str:
    """Return `stem`.h, or `stem`_model.h where that is a system header's name, in any case."""
    name = stem.lower()
    taken = name in _KNOWN.split() or any(Path(folder, f"{name}.h").is_file() for folder in _FOLDERS)
    return f"{stem}_model.h" if taken else f"{stem}.h"
