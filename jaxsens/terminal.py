"""Users' text made safe to show."""

import unicodedata

_UNSEEN = ("Cc", "Cf", "Cs", "Zl", "Zp")
_JOINERS = "\u200c\u200d"  # Persian and Indic words need them


def printable(text: object) -> str:
    """The text with control characters spelled out, so that no terminal acts on them."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _UNSEEN and letter not in _JOINERS else letter
        for letter in str(text)
    )
