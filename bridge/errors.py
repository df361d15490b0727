"""The two kinds of failure. A message is for the operator and holds no secret or subscriber identity."""

from collections.abc import Sequence


class BridgeError(Exception):
    """A failure that one message explains, with no traceback."""

    retry_after = 0.0  # seconds that the other side asked us to wait

    def __init__(self, message: str = "", *, fix: str | None = None) -> None:
        """`fix` says what to change. It comes from the code that knows the cause."""
        super().__init__(f"{message}; {fix}" if fix else message)
        self.message = message
        self.fix = fix


class Transient(BridgeError):
    """The same attempt may succeed later."""

    def __init__(self, message: str, retry_after: float = 0.0, *, fix: str | None = None) -> None:
        super().__init__(message, fix=fix)
        self.retry_after = retry_after


class Permanent(BridgeError):
    """The same attempt will fail until somebody changes something."""


class BadConfiguration(Permanent):
    """The user's own input is wrong: the configuration file, or an argument."""


class Problem(Exception):
    """The refusal of an HTTP request, as TS 29.500 §5.2.7 has it."""

    def __init__(
        self,
        status: int,
        cause: str | None,
        detail: str,
        invalid: Sequence[tuple[str, str]] = (),
        headers: Sequence[tuple[str, str]] = (),
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.cause = cause
        self.detail = detail
        self.invalid = invalid  # JSON Pointer and reason
        self.headers = headers
