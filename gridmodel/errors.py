"""The one error for input that the user can fix."""

import difflib
import json
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and, where there is one, the fix."""


def quoted(text: object) -> str:
    """A user's text, fit for a one-line message: in quotes, escaped, and cut short if long."""
    shown = str(text)
    escaped = json.dumps(shown if len(shown) <= 80 else shown[:77] + "...", ensure_ascii=False)
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in escaped)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """`; did you mean "x"?` for the nearest choice, or nothing when none is near."""
    known = list(choices)
    scrambled = [choice for choice in known if sorted(choice.lower()) == sorted(word.lower())]
    nearest = scrambled or difflib.get_close_matches(word[:80], known, n=1, cutoff=0.5)
    return f"; did you mean {quoted(nearest[0])}?" if nearest else ""
