"""Keeping the passwords and tokens of web addresses out of whatever is shown or stored."""

import re

# What follows a colon is a password unless it is a port's number, and a password may hold a slash.
USER = r"[^/\s:@?#\[]+:(?!\d*(?:[/?#]|$))[^\s@]*@(?![^/\s?#]*@)|[^/\s?#]*@"
# pathlib makes one slash of two, so an address that has been through it has only one.
_USER = re.compile(rf"(?i)\b((?:https?|s3|ftps?):/+)(?:{USER})")
_QUERY = re.compile(r"(?i)\b((?:https?|s3|ftps?):/[^\s?#]*)[?#][^\s'\"]*[^\s'\":;,]")


def without_secrets(text: str) -> str:
    """Return the text with the user, the password and the query taken out of each address in it."""
    return _QUERY.sub(r"\1", _USER.sub(r"\1", text))
