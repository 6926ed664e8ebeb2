"""From bytes to text, in whichever code page a lab's computer saved them."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

from mibench.errors import MibenchError

CODE_PAGES = (
    *("cp1252", "cp932", "gbk", "cp1251", "cp949", "cp950", "cp1250", "cp1253", "cp1254"),
    *("cp874", "cp1255", "cp1256", "cp1257"),
)
_WORD = re.compile(rb"[A-Za-z]{0,40}[\x80-\xff][\x40-\x7b\x7d\x7e\x80-\xff]*")
_RUN = re.compile(rb"(?<![A-Za-z])[\x80-\xff]{2}")  # as accents seldom are


def decode(
    data: bytes, encoding: str | None, expected: Sequence[str] = ()
) -> tuple[str, list[str]]:
    """The text in one normal form, and a note if its encoding had to be guessed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif not encoding and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, notes = data.decode(encoding or "utf-8"), []
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise MibenchError(f"It is not {encoding} text. Set dataset.encoding.") from error
        encoding = "utf-8" if _has_stray_bytes(data) else guess_code_page(data, expected)
        text = data.decode(encoding, errors="replace")
        notes = [
            f"Text that is not UTF-8 is read as {encoding}. To use another encoding, set "
            "dataset.encoding."
        ]
    text = unicodedata.normalize("NFKC", text)
    return text.translate({0x2212: "-", 0xFEFF: None, 0x1A: None}), notes


def _has_stray_bytes(data: bytes) -> bool:
    """Whether this is UTF-8 but for a few bytes."""
    foreign = re.findall(r"[^\x00-\x7f]", data.decode(errors="replace"))
    n_stray = foreign.count("\ufffd")
    return n_stray <= 3 and len(foreign) > 3 * n_stray


def guess_code_page(data: bytes, expected: Sequence[str] = ()) -> str:
    """The code page in which the `expected` words occur, or else in which the words make sense."""
    # Digits say nothing of the code page, and a few labels are too little for statistics alone.
    words = b" ".join(list(dict.fromkeys(_WORD.findall(data)))[:1000])
    texts = {page: words.decode(page, errors="replace") for page in CODE_PAGES}
    foreign = [word.casefold() for word in expected if not word.isascii()]
    hits = {page: sum(word in texts[page].casefold() for word in foreign) for page in texts}
    if any(hits.values()):
        return max(hits, key=lambda page: hits[page])
    if _is_written_in(texts["cp932"], "[\u3040-\u30ff\u4e00-\u9fff]") and _has_low_lead(words):
        return "cp932"
    cyrillic = texts["cp1251"].split()
    is_russian = _is_written_in(texts["cp1251"], "[\u0400-\u045f]") and all(
        word[1:] in (word[1:].lower(), word[1:].upper()) for word in cyrillic
    )
    if is_russian and any(len(word) > 2 and word[1:].islower() for word in cyrillic):
        return "cp1251"
    # The common characters of Chinese begin with these bytes, and Korean has only the first half.
    leads = _lead_bytes(words)
    common = [lead for lead in leads if 0xB0 <= lead <= 0xD7]
    is_paired = "\ufffd" not in texts["gbk"] and _RUN.search(words)
    if is_paired and len(common) >= 0.7 * len(leads):
        is_korean = max(common) <= 0xC8 and _is_written_in(texts["cp949"], "[\uac00-\ud7a3]")
        return "cp949" if is_korean else "gbk"
    if is_russian and _RUN.search(words):
        return "cp1251"
    if not re.search(rb"[\x80-\xff]{3}", words):
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(words).best()
    return guess.encoding if guess else "cp1252"


def _is_written_in(text: str, letters: str) -> bool:
    """Whether all that is not ASCII is of these letters, and they outnumber the Latin ones."""
    n_letters = len(re.findall(letters, text))
    n_foreign = sum(not character.isascii() for character in text)
    return n_letters == n_foreign and n_letters > len(re.findall("[A-Za-z]", text))


def _lead_bytes(words: bytes) -> list[int]:
    """The first byte of each character, if those beyond ASCII take two."""
    return [pair[0] for pair in re.findall(rb"[\x80-\xff].", words)]


def _has_low_lead(words: bytes) -> bool:
    """Whether most characters begin as kana and the common kanji do."""
    leads = _lead_bytes(words)
    return sum(lead <= 0x9F for lead in leads) > len(leads) / 2
