"""Slips in how a secret is written, each of which would make another text the key without any error."""

import re

KEYS = ("secret", "password", "client_secret", "token")  # the settings that hold one
QUOTE_IT = "has a character that means something in YAML; put the value in single quotes"

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_REFERENCES = (
    rf"\$(env:)?{_NAME}",  # shells, PowerShell
    r".*\$\{.*\}.*|.*\$\(.+\).*|`.+`",  # Compose, Kubernetes, make, a command's output
    r".*\{\{.*\}\}.*|<%.*%>|#\{.+\}#?",  # Helm, Ansible, ERB, Octopus
    rf"%{_NAME}%|%env\(.+\)%|@{_NAME}@|__{_NAME}__|\{{{_NAME}\}}|<[^<>]+>",  # Windows, and placeholders
    r"ENC\[.+\]|\$ANSIBLE_VAULT;.*",  # still encrypted
    r"(env|file|vault|op|sm|ssm|ref\+\w+):.+|arn:aws:(secretsmanager|ssm):.+",  # a secret store's address
)
is_reference = re.compile("|".join(_REFERENCES), re.DOTALL).fullmatch


def flaw_of(secret: str) -> str | None:
    """Why this text is plainly not the secret that was meant."""
    if is_reference(secret):
        return (
            "is a reference that nothing has replaced, so anybody can guess it; write ${NAME} or ${file:PATH}"
        )
    if "\0" in secret:
        return "comes from a file in UTF-16 with no byte-order mark; save that as UTF-8"
    return None


def doubt_about(secret: str) -> str | None:
    """Why this text may be more than the one secret that was meant."""
    if "\n" in secret:
        return "has several lines, which together are one secret"
    return "has a comma, and is taken whole as one secret" if "," in secret else None
