import pytest

from gridmodel import InputError
from gridmodel.secrets import read_secret, redacted


def test_a_file_outranks_the_environment_and_reads_as_notepad_saves_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SOME_SECRET", "from-the-environment")
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbffrom-the-file\r\n")
    assert read_secret("SOME_SECRET", tmp_path / "secret") == "from-the-file"
    assert read_secret("SOME_SECRET") == "from-the-environment"
    assert read_secret("NO_SUCH_SECRET") is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read"),
        (b" \n", "1 to 4096"),
        (b"x" * 5000, "1 to 4096"),
        ("pw".encode("utf-16"), "UTF-8"),
    ],
    ids=["absent", "empty", "long", "utf-16"],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    if content:
        (tmp_path / "secret").write_bytes(content)
    with pytest.raises(InputError, match=f"secret: .*{cause}"):
        read_secret(file=tmp_path / "secret")


def test_a_secret_once_read_is_blanked_also_where_a_url_encodes_it(monkeypatch):
    monkeypatch.setenv("SOME_SECRET", "open sesame/7")
    read_secret("SOME_SECRET")
    assert redacted("open sesame/7, /a/open%20sesame%2F7?k=open+sesame%2F7") == "***, /a/***?k=***"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("mqtt://me:p@ss@broker:1883 failed", "mqtt://me:***@broker:1883 failed"),
        ("/api?securityToken=abc-123&zone=BE", "/api?securityToken=***&zone=BE"),
        ("Authorization: Bearer abc.def", "Authorization: Bearer ***"),
        ("mqtt://broker:1883 refused the password", "mqtt://broker:1883 refused the password"),
    ],
)
def test_what_looks_like_a_secret_is_blanked_though_never_read(text, shown):
    assert redacted(text) == shown
