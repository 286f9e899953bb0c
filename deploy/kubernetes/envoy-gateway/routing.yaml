# Needs Envoy Gateway 1.8 or later, for statusOnError and responseOverride's source.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: sync
spec:
  gatewayClassName: eg
  infrastructure:
    parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: sync}
  listeners:
    - name: https
      port: 443
      protocol: HTTPS
      hostname: sync.example.com
      tls:
        certificateRefs: [{name: sync-tls}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: electric
spec:
  parentRefs: [{name: sync}]
  rules:
    - backendRefs: [{name: electric, port: 3000}]
      timeouts: {request: 0s}  # long polls and SSE streams
      filters:
        - type: ResponseHeaderModifier
          responseHeaderModifier:
            # electric-authz supplies CORS, and appends `private` to Cache-Control.
            remove: [access-control-allow-origin, location]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: electric-authz
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: electric}]
  extAuth:
    grpc:
      backendRefs: [{name: electric-authz, port: 9191}]
    contextExtensions:  # the route's backend, as electric.url spells it; no other's secret is given
      - {name: electric_url, type: Value, value: "http://electric:3000"}
    timeout: 5s
    failOpen: false
    statusOnError: 503  # the default, 403, would end a client's sync
    bodyToExtAuth: {maxRequestBytes: 1048576}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: electric
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: electric}]
  circuitBreaker:  # every client holds a request open; the default of 1,024 would run out
    maxConnections: 1000000
    maxPendingRequests: 1000000
    maxParallelRequests: 1000000
    maxParallelRetries: 1000000
  retry:  # Electric closes a connection after some requests, with no warning
    numRetries: 3
    retryOn: {triggers: [reset]}
    perRetry: {backOff: {baseInterval: 2ms, maxInterval: 20ms}}
  responseOverride:  # the answers of electric-authz are Local, and stay as they are
    - source: Backend  # the body of Electric's 5xx can quote anyone's row
      match:
        statusCodes: [{type: Range, range: {start: 500, end: 599}}]
      response:
        statusCode: 503
        contentType: application/json
        body:
          type: Inline
          inline: '{"error": "electric_unavailable", "message": "The request to Electric failed with status 5xx. See its log for the cause."}'
        header:
          set:
            - {name: retry-after, value: "5"}  # Electric's own cannot be kept; it asks for 5 to 10 s
            - {name: cache-control, value: no-store}
            - {name: access-control-allow-origin, value: "*"}
            - {name: access-control-expose-headers, value: retry-after}
    - source: Backend  # Electric's 401 would sign users out
      match:
        statusCodes: [{type: Value, value: 401}]
      response:
        statusCode: 503
        contentType: application/json
        body:
          type: Inline
          inline: '{"error": "electric_unavailable", "message": "Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET."}'
        header:
          set:
            - {name: retry-after, value: "1"}
            - {name: cache-control, value: no-store}
            - {name: access-control-allow-origin, value: "*"}
            - {name: access-control-expose-headers, value: retry-after}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: sync
spec:
  telemetry:
    accessLog:  # the default prints the query, which holds Electric's secret after the rewrite
      settings:
        - format:
            type: JSON
            json: {path: "%REQ_WITHOUT_QUERY(:PATH)%", status: "%RESPONSE_CODE%"}
          sinks: [{type: File, file: {path: /dev/stdout}}]
