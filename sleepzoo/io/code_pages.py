"""Finding the code page of a table of names that was not saved as Unicode.

Statistical detectors such as charset-normalizer need more text than a manifest's few names.
"""

import locale
import re
import unicodedata
from pathlib import Path

from sleepzoo.domain.errors import log, warn
from sleepzoo.io.text import decode, encoding_of, read_bytes

# For each code page, its name and the bytes of a word in its common characters. Of equal matches the first wins.
CODE_PAGES = {
    "cp932": ("Shift-JIS (Japanese)", rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc]){2,}"),
    "cp949": ("CP949 (Korean)", rb"(?:[\xb0-\xc8][\xa1-\xfe]){2,}"),
    "cp936": ("GBK (Chinese)", rb"(?:[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]){2,}"),
    "cp950": ("Big5 (Chinese)", rb"(?:[\xa4-\xc6][\x40-\x7e\xa1-\xfe]){2,}"),
    "cp1251": (
        "Windows-1251 (Cyrillic)",
        rb"(?<![\x80-\xff])(?:[\xa8\xaa\xaf\xb2\xc0-\xff][\xb3\xb8\xba\xbf\xe0-\xff]{2,}|[\xc0-\xdf]{3,})",
    ),
}
# In a Western European text, signs are not parts of words, and a word has more than accented letters.
NOT_WESTERN = (
    r"\ufffd|[^\x00-\x7f]{3}|(?<![a-zA-Z])(?:[^\x00-\x7f]{2}|[À-ß]_?\d)(?![a-zA-Z])|[¡-¯³¹¼-¿][a-z]|[a-z][¡-¯³¹¼-¿]"
)
# Parts of Korean syllables that names seldom have: doubled first consonants, and most last consonants.
RARE_IN_KOREAN = "[\u1101\u1104\u1108\u110a\u110d\u11a9\u11aa\u11ac-\u11ae\u11b0-\u11b6\u11b9-\u11bb\u11bd-\u11c2]"
ASCII = bytes(range(128))


def read_names(path: Path) -> str:
    """Read a text, and say which code page was assumed if it is not Unicode."""
    content = read_bytes(path)
    if encoding_of(content) != "utf-8" or _is_valid(content, "utf-8"):
        return decode(content)
    code_page = _likeliest(content)
    text = decode(content.decode(code_page).encode() if code_page else content)
    title = CODE_PAGES.get(code_page or "", (code_page or "Windows-1252",))[0]
    example = re.findall(r"[^\s,;|\"]{0,20}[^\x00-\x7f][^\s,;|\"]{0,20}", text)[0]
    report = warn if code_page or re.search(NOT_WESTERN, text) else log.info
    report(f"{path} is not UTF-8, and is read as {title}, which gives {example!r}. If that is wrong, save it as UTF-8.")
    return text


def _likeliest(content: bytes) -> str | None:
    # Excel saves CSV in the computer's own code page.
    if re.fullmatch(r"cp(?!1252|65001)\d+", own := locale.getencoding()) and _is_valid(content, own):
        return own
    matched = {
        code_page: len(b"".join(re.findall(word, content)).translate(None, ASCII))
        for code_page, (_, word) in CODE_PAGES.items()
        if _is_valid(content, code_page)
    }
    if "cp949" in matched and re.search(RARE_IN_KOREAN, unicodedata.normalize("NFD", content.decode("cp949"))):
        # Half of the common Chinese characters have the same bytes as a Korean syllable.
        matched["cp949"] -= 1
    best = max(matched, key=lambda code_page: matched[code_page], default=None)
    return best if best and 2 * matched[best] > len(content.translate(None, ASCII)) else None


def _is_valid(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
