"""From a text file's bytes to its characters."""

import re
import unicodedata

import charset_normalizer

from epiuq.checks import InputError

# General detectors are unreliable on a few accents, which is all that a table of numbers has.
_WESTERN = {"cp1252": "Windows-1252", "mac_roman": "Mac Roman", "cp850": "cp850"}
_COMMON_LETTERS = "éáíóúñäöüèçàåøãêôß"
_COMMON_SIGNS = "–—’“”‘€£°²³±·…†‡ºª«»×\xa0"
_PLAUSIBLE = 0.3
_HEAD_START = 0.11  # for the commonest encoding, so that an apostrophe is not read as a letter of another


def _plausibility(before: str, character: str, after: str) -> float:
    if character.isalpha() and unicodedata.name(character).startswith("LATIN"):
        is_stray_capital = character.isupper() and before.islower()
        is_stray_small = character.islower() and before.isupper() and after.isupper()
        if is_stray_capital or is_stray_small or not (before.isalpha() or after.isalpha()):
            return 0
        return 1 if character.lower() in _COMMON_LETTERS else 0.5
    is_inside_a_word = before.isalpha() and after.islower()
    if character == "’" and is_inside_a_word:
        return 0.9
    return 1 if character in _COMMON_SIGNS + "≥≤" and not is_inside_a_word else 0


def _score(text: str) -> float:
    """The mean plausibility of the characters beyond ASCII, each between its neighbours."""
    contexts = set(re.findall(r"(?s)(?<=(.))([^\x00-\x7f])(?=(.))", f" {text[:1_000_000]} "))
    if re.search(r"[^\x00-\x7f]{4}", text):  # a whole word of them is another script
        return 0
    return sum(_plausibility(*context) for context in contexts) / max(len(contexts), 1)


def _legacy(content: bytes) -> tuple[str, str]:
    texts = {codec: content.decode(codec, "replace") for codec in _WESTERN}
    scores = {codec: _score(text) for codec, text in texts.items()}
    scores["cp1252"] += _HEAD_START
    best = max(scores, key=scores.__getitem__)
    if scores[best] < _PLAUSIBLE and (guess := charset_normalizer.from_bytes(content).best()):
        return str(guess), f"{guess.encoding} (a guess)"
    return texts[best], f"{_WESTERN[best]} (a guess)"


def decode(content: bytes) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    head = content[:1000]
    encoding = "UTF-8"
    if head[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "UTF-16"
    elif head.count(0) > len(head) // 4:
        encoding = "UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text, encoding = _legacy(content)
    if "\0" in text:
        raise InputError("this is not a text table; save it as CSV or xlsx")
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding
