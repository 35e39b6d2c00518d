"""Reading classification data from LIBSVM and NumPy files."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file

LARGEST_FILE = 2**30  # bytes, once decompressed
MOST_FEATURES = 10**7

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_LE: "utf-16",
    codecs.BOM_BE: "utf-16",
}
_LOOKALIKES = str.maketrans({"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\ufeff": None, "\x1a": None})
_TOO_LARGE = f"it holds more than the limit of {LARGEST_FILE // 2**30} GiB"


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Only comments may hold other characters, so a legacy code page does no harm.
    return raw.decode(encoding, errors="replace").translate(_LOOKALIKES)


def _parse(lines: list[str]) -> tuple[Any, np.ndarray]:
    return load_svmlight_file(io.BytesIO("\n".join(lines).encode()))


def _first_bad_line(lines: list[str]) -> int:
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(lines[low:middle])
            low = middle
        except (ValueError, OverflowError):
            high = middle
    return low


def _read_libsvm(path: str | os.PathLike[str], magic: bytes) -> tuple[Any, np.ndarray]:
    opener = next((opener for mark, opener in _OPENERS.items() if magic.startswith(mark)), open)
    with opener(path, "rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise ValueError(_TOO_LARGE)
    lines = _decode(raw).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    try:
        X, y = _parse(lines)
    except (ValueError, OverflowError) as error:
        bad = _first_bad_line(lines)
        raise ValueError(
            f"line {bad + 1} is not LIBSVM's 'label index:value ...': {lines[bad][:40]!r} ({str(error)[:80]})"
        ) from None
    if len(y) and not X.nnz:
        raise ValueError("it has labels but no features; LIBSVM's format is 'label index:value ...'")
    return X, y


def _read_npz(path: str | os.PathLike[str]) -> tuple[Any, np.ndarray]:
    with np.load(path, allow_pickle=False) as archive:
        if not {"X", "y"} <= set(archive.files):
            raise ValueError(f"an .npz file needs arrays named X and y, but this one has {archive.files[:10]}")
        if sum(member.file_size for member in archive.zip.infolist()) > LARGEST_FILE:
            raise ValueError(_TOO_LARGE)
        X, y = archive["X"], archive["y"]
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must be m×n and y must have m labels, not shapes {X.shape} and {y.shape}")
    if X.dtype.kind not in "biuf" or y.dtype.kind not in "biufUS":
        raise ValueError(f"X must hold real numbers, and y real numbers or text, not {X.dtype} and {y.dtype}")
    return X.astype(float), np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y


def _check(X: Any, y: np.ndarray) -> None:
    if not X.shape[0] or not X.shape[1]:
        raise ValueError("it holds no data")
    if X.shape[1] > MOST_FEATURES:
        raise ValueError(f"it has {X.shape[1]:,} features, and the limit is {MOST_FEATURES:,}")
    if scipy.sparse.issparse(X):
        bad = np.searchsorted(X.indptr, np.flatnonzero(~np.isfinite(X.data)), side="right") - 1
    else:
        bad = np.flatnonzero(~np.isfinite(X).all(axis=1))
    if len(bad):
        raise ValueError(f"sample {bad[0] + 1} has a NaN or infinite feature")
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError(f"sample {np.flatnonzero(~np.isfinite(y))[0] + 1} has a NaN or infinite label")


def read_dataset(path: str | os.PathLike[str]) -> tuple[Any, np.ndarray]:
    """Return the features and labels in a LIBSVM file, or in an `.npz` file with `X` and `y`.

    The kind of file is told from its content. LIBSVM text may be compressed with gzip, bzip2 or
    xz, and saved as UTF-8 or UTF-16 with any line ends. Its features come back SciPy sparse.

    Raises:
        ValueError: If the file cannot be read, is not in one of those formats, holds a NaN, or is
            past 1 GiB or ten million features. The message names the cause.
    """
    try:
        if os.path.getsize(path) > LARGEST_FILE:
            raise ValueError(_TOO_LARGE)
        with open(path, "rb") as file:
            magic = file.read(8)
        if magic.startswith(b"\x93NUMPY"):
            raise ValueError("it is a single NumPy array; save both with numpy.savez(file, X=X, y=y)")
        X, y = _read_npz(path) if magic.startswith(b"PK") else _read_libsvm(path, magic)
        _check(X, y)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: it is damaged or cut short ({error})") from None
    except (ValueError, OSError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    return X, y
