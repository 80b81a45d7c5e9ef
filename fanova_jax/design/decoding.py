"""From a text file's bytes to its characters."""

import codecs
import re
import warnings

from fanova_jax.errors import FanovaWarning, InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 932, 949)]
_CODE_PAGES += ["big5hkscs", "gb18030"]


def decode(raw: bytes, encoding: str | None) -> str:
    """Text with plain line ends. Unicode is recognised; a code page is a guess, with a warning."""
    known = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        # If some cells are sound UTF-8, a code page would garble those.
        is_mixed = any(cell.decode(errors="ignore").encode() == cell for cell in _odd_cells(raw))
        if known or is_mixed:
            raise InputError(
                f"Line {line} is not {known or 'utf-8'} text. Save the file as UTF-8, or name its "
                "encoding with read_table(..., encoding=...)."
            ) from None
        text = _guess_code_page(raw, line)
    if "\0" in text.rstrip("\0"):
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(
            f"It is not text (line {line} has a NUL character), Excel, Parquet or netCDF. Save it "
            "as one of those."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and separator.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _odd_cells(raw: bytes) -> list[bytes]:
    """The distinct cells that are not ASCII."""
    return [cell for cell in dict.fromkeys(re.split(rb"[\r\n,;\t]", raw)) if not cell.isascii()]


def _guess_code_page(raw: bytes, line: int) -> str:
    """Western European, unless whole words are beyond ASCII or a byte is unknown to it."""
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        import chardet

        cells = b" ".join(_odd_cells(raw))
        guess = chardet.detect(cells, include_encodings=_CODE_PAGES)["encoding"]
        encoding = codecs.lookup(guess or "latin-1").name
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(encoding := "latin-1")
    if "\0" not in text:
        example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        warnings.warn(
            f"The file is not UTF-8, and was read as {encoding}: line {line} then has "
            f"{example[0] if example else ''!r}. If that is wrong, save it as UTF-8 or use "
            "read_table(..., encoding=...).",
            FanovaWarning,
            stacklevel=2,
        )
    return text
