"""Whether a name that was read as Windows-1252 can be trusted to have been written in it.

Other code pages use the same bytes for other letters: Poznań would become Poznañ, and Rīga Rîga.
So such a letter passes only where Western European spelling puts it.
"""

import re

WESTERN = "cp1252"

_VOWEL, _CONSONANT = "[aeiouáéíóú]", "[b-df-hj-np-tv-z]"
_USUAL = re.compile(
    "|".join(
        [
            "[áàäåçéíóôöúüß]",
            "ã(?=[oe])|õ(?=e)",
            f"(?<={_VOWEL})(?:ñ(?={_VOWEL})|[ëï](?=[a-z]))",
            rf"è(?={_CONSONANT}{{1,3}}e|s\b)|[êî](?=[lmntv]e|s\b)",
            "(?<=[hi])â|â(?=[nt][a-z])",
            f"(?<!{_VOWEL})ø(?!{_VOWEL})",
            f"(?<={_CONSONANT})æ(?={_CONSONANT})",
            r"(?<=\b[a-z])\u2019|(?<= )[\u00a0\u2013](?= )",
        ]
    )
)
_WORD = re.compile(r"[^\W\d_]+")
_NO_BREAK_SPACE_IN_A_WORD = re.compile("(?<=[A-Za-z])\u00a0(?![A-Z])")


def marking_doubt(text: str) -> str:
    """DOS has á where Windows has the no-break space, which would be trimmed off unseen."""
    return _NO_BREAK_SPACE_IN_A_WORD.sub("\ufffd", text)


def looks_western(name: str) -> bool:
    for word in _WORD.findall(name):
        accented = [letter for letter in word[1:] if not letter.isascii()]
        if any(map(str.isupper, accented)) and not word.isupper():
            return False
        if re.search(r"[^\0-\x7f]{3}|^[^\0-\x7f]{2}$", word):  # another alphabet
            return False
    return _USUAL.sub("", name.lower()).isascii()
