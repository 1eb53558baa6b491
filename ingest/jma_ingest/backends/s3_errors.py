"""What a failed S3 request means. obstore's classes do not tell: to it, every 409 is "already exists"."""

import os
import re
from enum import Enum, auto

from obstore.exceptions import AlreadyExistsError, GenericError, PreconditionError


class Kind(Enum):
    TEMPORARY = auto()
    EXPIRED = auto()
    """Worth another try with fresh credentials."""
    REFUSED = auto()
    """Somebody must mend a setting, a policy or the bucket."""
    NO_KEY = auto()
    NO_RANGE = auto()
    CONDITION = auto()


# Any other code goes by its HTTP status.
_CODES = {
    Kind.TEMPORARY: (
        *("InternalError", "ServiceUnavailable", "SlowDown", "Throttling", "ThrottlingException"),
        *("KMS.ThrottlingException", "KMS.KMSInternalException", "OperationAborted"),
        *("ConditionalRequestConflict", "RequestTimeout", "RequestTimeTooSkewed", "TemporaryRedirect"),
        *("IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"),  # damaged on the way
    ),
    Kind.EXPIRED: ("ExpiredToken", "InvalidToken", "TokenRefreshRequired"),
    Kind.NO_KEY: ("NoSuchKey",),
}
_STATUSES = {
    **dict.fromkeys((408, 429, *range(500, 600)), Kind.TEMPORARY),
    **dict.fromkeys((501, 505), Kind.REFUSED),
    412: Kind.CONDITION,
    416: Kind.NO_RANGE,
}
# The answer to HEAD has no body, and so no code.
_STATUSES_WITHOUT_CODE = _STATUSES | {400: Kind.EXPIRED, 404: Kind.NO_KEY, 409: Kind.TEMPORARY}


def _code_in(text: str) -> str:
    """The second form is of one key in a batch of deletions."""
    found = re.search(r"<Code>([\w.]+)</Code>|\(code: ([\w.]+)\)", text)
    return found[1] or found[2] if found else ""


def classify(error: Exception) -> Kind:
    text = str(error)
    code, status = _code_in(text), re.search(r"status code: (\d{3})", text)
    if kind := next((kind for kind, codes in _CODES.items() if code in codes), None):
        return kind
    if status:
        return (_STATUSES if code else _STATUSES_WITHOUT_CODE).get(int(status[1]), Kind.REFUSED)
    if isinstance(error, AlreadyExistsError | PreconditionError):
        return Kind.CONDITION
    if "non-partial response" in text:  # what the tail of an empty object gets
        return Kind.NO_RANGE
    is_network = isinstance(error, GenericError) and not code and "redirect without LOCATION" not in text
    return Kind.TEMPORARY if is_network else Kind.REFUSED


def is_busy_answer(error: Exception) -> bool:
    """Return whether a server did answer, and said that a later try may succeed."""
    return "status code: " in str(error) and classify(error) is Kind.TEMPORARY


def without_secrets(error: BaseException) -> str:
    """S3 echoes the key and the signed request in its error documents, so only their code is kept."""
    text = re.sub(r"//[^/\s@]+@", "//", re.split(r"[\n<]", str(error))[0])
    # obstore's guess at the meaning misleads, and its timing makes one cause look like many.
    text = re.sub(r"^.*Error performing | in [\d.]+[nµm]?s\b", "", text).rstrip(": ")
    if (code := _code_in(str(error))) not in text:
        text += f": {code}"
    for name, secret in os.environ.items():
        if secret and name.startswith("AWS_") and ("KEY" in name or "TOKEN" in name):
            text = text.replace(secret, "***")
    return text
