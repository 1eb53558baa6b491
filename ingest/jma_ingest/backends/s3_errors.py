"""Work out what a failed S3 request means.

obstore's exception classes do not tell: to it, every status 409 is "already exists". So S3's error code and
the HTTP status are read from the text of the exception.
"""

import os
import re
from enum import Enum, auto

from obstore.exceptions import AlreadyExistsError, GenericError, PreconditionError


class Kind(Enum):
    """The kind of a failure decides whether the request is tried again."""

    TEMPORARY = auto()
    """The same request may succeed later."""
    EXPIRED = auto()
    """The request is worth another try with fresh credentials."""
    REFUSED = auto()
    """Somebody must mend a setting, a policy or the bucket."""
    NO_KEY = auto()
    """The object does not exist."""
    NO_RANGE = auto()
    """The object does not have the range of bytes that was asked for."""
    CONDITION = auto()
    """The condition of a conditional request did not hold."""


# Any other code goes by its HTTP status.
_CODES = {
    Kind.TEMPORARY: (
        *("InternalError", "ServiceUnavailable", "SlowDown", "Throttling", "ThrottlingException"),
        *("KMS.ThrottlingException", "KMS.KMSInternalException", "OperationAborted"),
        *("ConditionalRequestConflict", "RequestTimeout", "RequestTimeTooSkewed", "TemporaryRedirect"),
        *("IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"),  # The body was damaged on the way.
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
    """Return S3's error code from the text of an exception, or "" if it has none."""
    # The second form reports the failure of one key in a batch of deletions.
    found = re.search(r"<Code>([\w.]+)</Code>|\(code: ([\w.]+)\)", text)
    if not found:
        return ""
    return found[1] or found[2]


def classify(error: Exception) -> Kind:
    """Return the kind of a failure, judging by S3's code, then the HTTP status, then the exception."""
    text = str(error)
    code = _code_in(text)
    for kind, codes in _CODES.items():
        if code in codes:
            return kind
    if status := re.search(r"status code: (\d{3})", text):
        kinds = _STATUSES if code else _STATUSES_WITHOUT_CODE
        return kinds.get(int(status[1]), Kind.REFUSED)
    if isinstance(error, AlreadyExistsError | PreconditionError):
        return Kind.CONDITION
    if "non-partial response" in text:  # A request for the end of an empty object gets this.
        return Kind.NO_RANGE
    is_network = isinstance(error, GenericError) and not code and "redirect without LOCATION" not in text
    return Kind.TEMPORARY if is_network else Kind.REFUSED


def is_busy_answer(error: Exception) -> bool:
    """Return whether a server did answer, and said that a later try may succeed."""
    return "status code: " in str(error) and classify(error) is Kind.TEMPORARY


def without_secrets(error: BaseException) -> str:
    """Return one line about an error that is safe to log.

    S3 echoes the key and the signed request in its error documents, so only their code is kept. A password in
    an address, and the keys and tokens in the environment, are removed too.
    """
    before_document = re.split(r"[\n<]", str(error))[0]
    text = re.sub(r"//[^/\s@]+@", "//", before_document)
    # obstore's guess at the meaning misleads, and its timing makes one cause look like many.
    text = re.sub(r"^.*Error performing | in [\d.]+[nµm]?s\b", "", text).rstrip(": ")
    code = _code_in(str(error))
    if code not in text:
        text += f": {code}"
    for name, secret in os.environ.items():
        if secret and name.startswith("AWS_") and ("KEY" in name or "TOKEN" in name):
            text = text.replace(secret, "***")
    return text
