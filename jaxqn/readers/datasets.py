"""Reading classification data from LIBSVM, NumPy, CSV and TSV files."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file

from jaxqn import _checks as check
from jaxqn.readers.tables import Choices, Dataset, read_table, warn_of_misspelled_labels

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


def _limited(file: Any) -> bytes:
    """Read to the end, once: a pipe cannot be opened again."""
    chunks = []
    size = 0
    while chunk := file.read(2**24):
        chunks.append(chunk)
        if (size := size + len(chunk)) > LARGEST_FILE:
            raise ValueError(_TOO_LARGE)
    return b"".join(chunks)


def _decode(raw: bytes, words: bool) -> str:
    """Return the text, with plain line ends. `words` says that characters beyond ASCII matter."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if words and encoding != "utf-8":
            raise ValueError(f"it is damaged or cut short: it is not valid {encoding}") from None
        if words:
            warnings.warn("the file is not UTF-8, so its names and labels are read as Windows-1252", stacklevel=2)
        # Bytes with no meaning are spelled out, so that different labels stay different.
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="backslashreplace")
    return text.translate(_LOOKALIKES).replace("\r\n", "\n").replace("\r", "\n")


def _parse(lines: list[str]) -> tuple[Any, np.ndarray]:
    return load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)


def _first_bad_line(lines: list[str]) -> int:
    low = 0
    high = len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(lines[low:middle])
            low = middle
        except (ValueError, OverflowError):
            high = middle
    return low


def _read_libsvm(text: str) -> Dataset:
    lines = text.split("\n")
    try:
        X, y = _parse(lines)
    except (ValueError, OverflowError) as error:
        bad = _first_bad_line(lines)
        hint = "" if ":" in lines[bad] else ". For a CSV or TSV table, name the labels' column with --target"
        raise ValueError(
            f"line {bad + 1} is not LIBSVM's 'label index:value ...': {lines[bad][:40]!r} ({str(error)[:80]}){hint}"
        ) from None
    if len(y) and not X.nnz:
        raise ValueError("it has labels but no features; LIBSVM's format is 'label index:value ...'")
    if not len(y) or X.indices.min() > 0:
        return Dataset(X[:, 1:], y)
    return Dataset(X, y, [str(index) for index in range(min(X.shape[1], MOST_FEATURES))])


def _read_npz(raw: bytes) -> Dataset:
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        if "xl/workbook.xml" in archive.files or "content.xml" in archive.files:
            raise ValueError("it is a spreadsheet's workbook; save the sheet as CSV")
        if not {"X", "y"} <= set(archive.files):
            raise ValueError(f"an .npz file needs arrays named X and y, but this one has {archive.files[:10]}")
        if sum(member.file_size for member in archive.zip.infolist()) > LARGEST_FILE:
            raise ValueError(_TOO_LARGE)
        X = archive["X"]
        y = archive["y"]
    if not isinstance(X, np.ndarray) or not isinstance(y, np.ndarray):
        raise ValueError("it is a zip file whose X and y are not NumPy arrays; save them with numpy.savez")
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must be m×n and y must have m labels, not shapes {X.shape} and {y.shape}")
    if X.dtype.kind not in "biuf" or y.dtype.kind not in "biufUS":
        raise ValueError(f"X must hold real numbers, and y real numbers or text, not {X.dtype} and {y.dtype}")
    return Dataset(X.astype(float), np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y)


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


def _parsed(raw: bytes, choices: Choices | None) -> Dataset:
    if raw.startswith(b"\x93NUMPY"):
        raise ValueError("it is a single NumPy array; save both with numpy.savez(file, X=X, y=y)")
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        data = _read_npz(raw)
        if choices is not None:
            raise ValueError("--target applies to a CSV or TSV table, and this is an .npz file")
        return data
    if opener := next((opener for mark, opener in _OPENERS.items() if raw.startswith(mark)), None):
        with opener(io.BytesIO(raw)) as file:
            raw = _limited(file)
    text = _decode(raw, words=choices is not None)
    return _read_libsvm(text) if choices is None else read_table(text, choices)


def read_named(path: str | os.PathLike[str], choices: Choices | str | None) -> Dataset:
    """Do as `read_dataset` does, and keep the features' names and the notes. A string is the target."""
    choices = Choices(choices) if isinstance(choices, str) else choices
    try:
        if os.path.getsize(path) > LARGEST_FILE:
            raise ValueError(_TOO_LARGE)
        with open(path, "rb") as file:
            data = _parsed(_limited(file), choices)
        _check(data.X, data.y)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: it is damaged or cut short ({error})") from None
    except (ValueError, OSError, RuntimeError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    warn_of_misspelled_labels(data.y)
    return data


def read_dataset(
    path: str | os.PathLike[str],
    target: str | int | None = None,
    *,
    drop: Sequence[str | int] = (),
    missing: str | None = None,
    header: bool | None = None,
) -> tuple[Any, np.ndarray]:
    """Return the features and labels in a LIBSVM file, an `.npz` file with `X` and `y`, or a CSV or TSV table.

    Text may be compressed with gzip, bzip2 or xz, and saved as UTF-8 or UTF-16 with any line ends. The path may
    be a pipe. LIBSVM's features come back SciPy sparse. In a table, a column of words becomes a 0/1 feature for
    each word, in sorted order. A warning tells of rows that are left out, and of cells that are filled.

    Args:
        path: The file.
        target: A table's column of labels. A row with no label is left out. Without a header, columns are
            numbered from 1.
        drop: Columns of a table that are not features.
        missing: What to do about a table's missing features: `"fill"` them, or `"drop"` their rows. None refuses.
        header: Whether a table has a header. None tells from its first rows, and refuses if they leave it open.

    Raises:
        ValueError: If the file cannot be read, is not in one of those formats, holds a NaN, or is
            past 1 GiB or ten million features. The message names the cause.
    """
    dropped = [str(drop)] if isinstance(drop, str | int) else list(map(str, drop))
    has_header = None if header is None else "yes" if check.flag("header", header) else "no"
    if missing not in (None, "fill", "drop"):
        raise ValueError(f"missing={missing!r} is not valid; use None, 'fill' or 'drop'")
    if target is None and (dropped or missing or has_header):
        raise ValueError("header, drop and missing apply to a table; name its column of labels with target")
    data = read_named(
        path, None if target is None else Choices(str(target), dropped, missing=missing, header=has_header)
    )
    for note in data.notes:
        if re.match(r"left out \d|filled", note):
            warnings.warn(f"{path}: {note}", stacklevel=2)
    return data.X, data.y
