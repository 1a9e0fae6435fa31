"""From a text file's bytes to its characters."""

import re
import unicodedata

import charset_normalizer

from epiuq.checks import InputError, quoted, warn
from epiuq.tables.questions import Question

# General detectors are unreliable on a few accents, which is all that a table of numbers has.
_LIKELY = ("cp1252", "mac_roman", "cp850", "UTF-8")  # the first wins a tie; UTF-8 may have a stray byte
_ALPHABETS = ("áéíóúüñ", "àâçéèêëîïôùûœ", "äöüßé", "áàâãçéêíóôõú", "àèéìòù", "æøåé", "åäöé", "àçéèíïòóúü")
_COMMON_SIGNS = "–—’“”‘€£°²³±·…†‡ºª«»×©\xa0"
_PLAUSIBLE = 0.3


def _plausibility(alphabet: str, before: str, character: str, after: str) -> float:
    if character.isalpha() and unicodedata.name(character, "").startswith("LATIN"):
        is_stray_capital = character.isupper() and before.islower()
        is_stray_small = character.islower() and before.isupper() and after.isupper()
        if is_stray_capital or is_stray_small or not (before.isalpha() or after.isalpha()):
            return 0
        return 1 if character.lower() in alphabet else 0.5
    is_inside_a_word = before.isalpha() and after.islower() and character != "’"
    is_stray = is_inside_a_word or (character in "£€²³" and after.isalpha())
    return 1 if character in _COMMON_SIGNS + "≥≤" and not is_stray else 0


def _score(text: str) -> float:
    """Return the mean plausibility of the characters beyond ASCII, in the language that suits them best."""
    contexts = set(re.findall(r"(?s)(?<=(.))([^\x00-\x7f])(?=(.))", f" {text[:1_000_000]} "))
    if re.search(r"[^\x00-\x7f]{4}", text):  # a whole word of them is another script
        return 0
    sums = [sum(_plausibility(alphabet, *context) for context in contexts) for alphabet in _ALPHABETS]
    return max(sums) / max(len(contexts), 1)


def _guess(content: bytes) -> str:
    """Guess the encoding of what is not valid Unicode, and warn unless the text then reads as one Western language."""
    scores = {codec: _score(content.decode(codec, "replace")) for codec in _LIKELY}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 1:
        return best
    if scores[best] < _PLAUSIBLE and (detected := charset_normalizer.from_bytes(content).best()):
        best = detected.encoding
    word = re.search(rb"[A-Za-z]*[\x80-\xff][^\s,;\t]*|$", content)[0].decode(best, "replace")  # type: ignore[index]
    warn(
        f"the file's encoding is unknown, and is taken to be {best}. If {quoted(word, 40)} is garbled, set "
        "`encoding`, such as cp1250 (Central Europe), cp1251 (Cyrillic) or cp1254 (Turkish)"
    )
    return best


def decode(content: bytes, given: str | None = None) -> tuple[str, str]:
    """Return the text, and the name of its encoding."""
    head = content[:1000]
    encoding = "UTF-8"
    if head[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "UTF-16"
    elif head.count(0) > len(head) // 4:
        encoding = "UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"
    try:
        text = content.decode(given or encoding)
    except (UnicodeError, LookupError, TypeError):
        if given:
            raise Question(f"it cannot be read with the `encoding` {quoted(given)}", encoding=None) from None
        encoding = _guess(content) if b"\0" not in content else "latin-1"
        text = content.decode(encoding, "replace")
    if "\0" in text:
        raise InputError("this is not a text table; save it as CSV or xlsx")
    return text.lstrip("\ufeff").rstrip("\x1a"), given or encoding
