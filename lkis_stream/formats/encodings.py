"""Tells how a text file is encoded."""

import codecs
import re
from collections.abc import Sequence

from lkis_stream.names import fold

# Pass as errors= when decoding. A byte that is not UTF-8 is read as Windows-1252, which also mends files that mix both.
LENIENT = "lkis-cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
)
_OLDER_CODE_PAGES = ("cp1257", "cp874", "cp850", "cp866", "koi8_r", "euc_jp", "mac_roman")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT, _as_cp1252)


def marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def detect_encoding(head: bytes, expected: Sequence[str] = ()) -> tuple[str, bool]:
    """The encoding of a file that starts with these bytes, and whether that is only a guess.

    `expected` are names that the text should hold. They settle which code page it is.
    """
    if marked := marked_encoding(head):
        return marked, False
    even, odd = head[0:400:2], head[1:400:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and others.count(0) < 0.1 * len(others):
            return name, False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd") - head.count("\ufffd".encode())
    if 2 * invalid < len(text) - len(text.encode("ascii", "ignore")) or not invalid:
        return "utf-8", False

    # Numbers say nothing about a code page and would drown the few words that do.
    foreign = [word for word in dict.fromkeys(re.split(rb"[\s,;\"]+", head[:65536])) if not word.isascii()]
    if wanted := [fold(name) for name in expected if not name.isascii()]:
        for page in _CODE_PAGES + _OLDER_CODE_PAGES:
            start = fold(head[:65536].decode(page, "replace"))
            if all(name in start for name in wanted):
                return page, False
    sample = b" ".join(foreign[:500])
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}", sample):
        return "cp1252", True  # accents between plain letters: too little for statistics, and by far the commonest

    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join([sample] * 8), cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252", True
