"""Why a request is refused. The codes are public and stable."""

from enum import Enum


class Reason(Enum):
    INVALID_QUERY = 400, "invalid_query"
    DUPLICATE_PARAMETER = 400, "duplicate_parameter"
    MISSING_PARAMETER = 400, "missing_parameter"
    INVALID_BODY = 400, "invalid_body"
    BODY_NOT_SEEN = 400, "body_not_seen"
    UNSAFE_SUBSET = 400, "unsafe_subset"
    TABLE_REQUIRED = 400, "table_required"
    AMBIGUOUS_SHAPE = 400, "ambiguous_shape"
    INVALID_FORWARD_REQUEST = 400, "invalid_forward_request"

    MISSING_CREDENTIALS = 401, "missing_credentials"
    INVALID_TOKEN = 401, "invalid_token"
    TOKEN_EXPIRED = 401, "token_expired"
    TOKEN_REVOKED = 401, "token_revoked"
    TOKEN_TOO_LARGE = 401, "token_too_large"
    INVALID_SESSION = 401, "invalid_session"

    INVALID_SHAPE_CLAIM = 403, "invalid_shape_claim"
    SHAPE_MISMATCH = 403, "shape_mismatch"
    SHAPE_TOKEN_SCOPE = 403, "shape_token_scope"
    NO_SHAPE = 403, "no_shape"
    NO_MATCHING_RULE = 403, "no_matching_rule"
    EXPRESSION_FAILED = 403, "expression_failed"
    SUBSETS_NOT_ALLOWED = 403, "subsets_not_allowed"
    REWRITE_REQUIRED = 403, "rewrite_required"

    NOT_FOUND = 404, "not_found"
    METHOD_NOT_ALLOWED = 405, "method_not_allowed"
    WRONG_HANDLE = 409, "wrong_handle"
    SYNC_REFUSED = 409, "sync_refused"
    STALE_SUBSET = 409, "stale_subset"
    BODY_TOO_LARGE = 413, "body_too_large"
    TARGET_TOO_LONG = 414, "target_too_long"
    TOO_MANY_SHAPES = 429, "too_many_shapes"
    TOO_MANY_TENANTS = 429, "too_many_tenants"
    PROXY_LEFT = 499, "proxy_left"  # only logged, as nobody is there to get it

    KEYS_UNAVAILABLE = 503, "keys_unavailable"
    SESSION_UNAVAILABLE = 503, "session_unavailable"
    AUTHORIZER_UNAVAILABLE = 503, "authorizer_unavailable"
    ELECTRIC_UNAVAILABLE = 503, "electric_unavailable"
    UNSAFE_POLICY = 503, "unsafe_policy"
    SHAPE_UNAVAILABLE = 503, "shape_unavailable"
    OVERLOADED = 503, "overloaded"
    DEADLINE_EXCEEDED = 503, "deadline_exceeded"
    INVALID_PROXY_KEY = 503, "invalid_proxy_key"
    INTERNAL_ERROR = 503, "internal_error"

    def __init__(self, status: int, code: str) -> None:
        self.status = status
        self.code = code


class Refusal(Exception):
    """Ends a decision. Clients read the message: keep tokens, secrets and granted values out."""

    def __init__(self, reason: Reason, message: str, *headers: tuple[str, str]) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
        self.headers = headers

    def without_frames(self) -> "Refusal":
        """Its traceback holds the request, body and all. If a frame there also holds the refusal,
        both would stay until the garbage collector next ran."""
        self.__context__ = self.__cause__ = None
        return self.with_traceback(None)


def no_credentials() -> Refusal:
    return Refusal(Reason.MISSING_CREDENTIALS, "")  # the responder says which ones are expected
