"""Which of a request's headers go on to Electric.

It is a list of what is needed: Electric copies every header into its traces, and a CDN before it
may refuse a request that has been through a CDN already.
"""

FOR_ELECTRIC = (
    "accept",
    "accept-encoding",
    "content-type",
    "if-none-match",
    "traceparent",
    "tracestate",
    "user-agent",
    "x-request-id",
)
# Envoy needs these until it has sent the request.
FOR_ENVOY = (
    ":authority",
    ":method",
    ":path",
    ":scheme",
    "content-length",
    "x-forwarded-proto",
)
