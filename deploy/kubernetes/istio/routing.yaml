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
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: electric-refusal
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: sync}]
  configPatches:
    # Electric closes a connection after some requests, with no warning.
    - applyTo: HTTP_ROUTE
      match: {context: GATEWAY}
      patch:
        operation: MERGE
        value:
          route:
            retry_policy: {retry_on: "reset,connect-failure", num_retries: 3}
          typed_per_filter_config:
            envoy.filters.http.ext_authz:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
              check_settings:
                # The route's backend, as electric.url spells it. No other's secret is given.
                context_extensions: {electric_url: "http://electric:3000"}
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
        value:
          name: electric-refusal
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
            default_source_code:
              inline_string: |
                -- Electric's 401 would sign users out. A request that is denied never gets here.
                function envoy_on_request(handle)
                  handle:streamInfo():dynamicMetadata():set("electric-authz", "allowed", true)
                end

                function envoy_on_response(handle)
                  if handle:headers():get(":status") ~= "401" then return end
                  if not handle:streamInfo():dynamicMetadata():get("electric-authz") then return end
                  local cause = "Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET."
                  handle:logErr(cause)
                  local text = '{"error": "electric_unavailable", "message": "' .. cause .. '"}'
                  local body = handle:body()
                  local headers = handle:headers()
                  if body then headers:replace("content-length", body:setBytes(text)) end
                  headers:remove("content-encoding")
                  headers:remove("www-authenticate")
                  headers:replace(":status", "503")
                  headers:replace("content-type", "application/json")
                  headers:replace("cache-control", "no-store")
                  headers:replace("retry-after", "1")
                end
