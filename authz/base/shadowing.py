"""Whether this task works for a shadow policy, which must not disturb the live one."""

from contextvars import ContextVar

is_shadow = ContextVar("is_shadow", default=False)
