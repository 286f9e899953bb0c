# A gateway for Electric alone: every request that it takes is checked.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: sync
spec:
  gatewayClassName: istio
  infrastructure:
    labels: {electric-authz/proxy: "true"}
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
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: electric-authz
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: sync}]
  action: CUSTOM
  provider: {name: electric-authz}
  rules: [{}]  # all requests; one that no rule matches would go unchecked
---
# Needs Istio 1.24; earlier ones apply it to the whole namespace.
apiVersion: telemetry.istio.io/v1
kind: Telemetry
metadata:
  name: sync
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: sync}]
  accessLogging:
    - providers: [{name: electric-access-log}]
