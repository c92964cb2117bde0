"""Turn the bytes of a text file into UTF-8 with LF line ends."""

import codecs
import re

from dml_lightning.tables.source import Source

_MARKS = (  # the UTF-32 LE mark starts with the UTF-16 LE one, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_PROBE_BYTES = 4096


def read_utf8(source: Source) -> bytes:
    """Return the file's text as UTF-8, with no byte-order mark and every line ended by LF."""
    data = source.path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or source.encoding or _guess(data)
    if encoding != "utf-8" or not data.isascii():
        data = _decode(source, data, encoding).lstrip("\ufeff").encode()
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS tools
    if b"\0" in data or _CONTROL.search(data, 0, _PROBE_BYTES):
        raise _binary(source)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def _guess(data: bytes) -> str:
    probe = data[:_PROBE_BYTES]
    even, odd = probe[0::2].count(0), probe[1::2].count(0)
    if abs(even - odd) > len(probe) / 8:  # in UTF-16, half of each ASCII character is a zero byte
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        # As many good UTF-8 letters as bad bytes show a damaged file, not a code page.
        valid = data.decode(errors="ignore")
        letters = len(valid) - len(valid.encode("ascii", "ignore"))
        return "utf-8" if letters >= len(data) - len(valid.encode()) else "cp1252"
    return "utf-8"


def _decode(source: Source, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError as error:
        example = source.option("encoding", "cp1250")
        raise source.error(
            f"{encoding!r} is not an encoding. Name one, as in {example}."
        ) from error
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        if _CONTROL.search(data[:_PROBE_BYTES].decode(encoding, "replace").encode()):
            raise _binary(source) from error
        raise source.error(
            f"the text is not valid {encoding}, or is cut short. Save the file as UTF-8, "
            f"or name its encoding, as in {source.option('encoding', 'cp1250')}.",
            row=1 + (before.count("\n") or before.count("\r")),
        ) from error


def _binary(source: Source) -> Exception:
    return source.error("this is binary data, not text. Use CSV, Parquet, NPZ or NPY.")
