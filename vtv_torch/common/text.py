"""Names of files as text that is safe to show."""

import re

# Control characters, marks that reverse the text after them, and bytes that were not UTF-8.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def _escaped(found: re.Match[str]) -> str:
    code = ord(found[0]) - 0xDC00 * ("\udc80" <= found[0] <= "\udcff")
    return f"\\x{code:02x}" if code < 256 else f"\\u{code:04x}"


def printable(text: object) -> str:
    """With what a terminal would obey, or UTF-8 cannot hold, as backslash escapes."""
    return _UNSAFE.sub(_escaped, str(text))


def csv_cell(name: str) -> str:
    """With a leading apostrophe where a spreadsheet would take the name for a formula."""
    return "'" * name.lstrip(" ").startswith(("=", "+", "-", "@")) + printable(name)
