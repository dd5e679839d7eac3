"""Secrets come from the environment or a file, and are blanked out of any text that leaves the process."""

import os
import re
from pathlib import Path
from urllib.parse import quote, quote_plus

from gridmodel.errors import InputError

MAX_SECRET_LENGTH = 4096
BLANK = "***"

_known: set[str] = set()
_URL_PASSWORD = re.compile(r"(://[^/\s:@]{0,256}:)[^/\s]{1,4096}(@)")
_NAMED = re.compile(r"((?:token|api_?key|password|secret)=|\bBearer )[^\s&\"']+()", re.IGNORECASE)


def read_secret(variable: str | None = None, file: Path | None = None) -> str | None:
    """The text of `file`, else of the environment `variable`. None when neither gives one."""
    secret = _read_file(file) if file else os.environ.get(variable or "", "").strip()
    if secret:
        _known.update((secret, quote(secret, safe=""), quote_plus(secret), repr(secret)[1:-1]))
    return secret or None


def redacted(text: str) -> str:
    """`text` without any secret read so far, and without what looks like one in a URL or header."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, BLANK)
    for pattern in (_URL_PASSWORD, _NAMED):
        text = pattern.sub(rf"\1{BLANK}\2", text)
    return text


def _read_file(file: Path) -> str:
    if os.path.exists(file) and not os.path.isfile(file):  # a pipe would never answer
        raise InputError(f"{file}: cannot read the secret: it is not an ordinary file")
    try:
        with file.open(encoding="utf-8-sig") as stream:
            text = stream.read(MAX_SECRET_LENGTH + 1)
    except OSError as error:
        raise InputError(f"{file}: cannot read the secret: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{file}: is not UTF-8 text; save the secret alone, as plain text") from None
    if not text.strip() or len(text) > MAX_SECRET_LENGTH:
        raise InputError(f"{file}: must hold the secret alone, in 1 to {MAX_SECRET_LENGTH} characters")
    return text.strip()
