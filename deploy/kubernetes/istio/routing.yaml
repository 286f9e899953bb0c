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
                -- A request that is denied never gets here.
                function envoy_on_request(handle)
                  local headers = handle:headers()
                  local is_subset = headers:get(":method") == "POST" or headers:get(":path"):find("&subset__", 1, true)
                  handle:streamInfo():dynamicMetadata():set("electric-authz", "asked", is_subset and "subset" or "stream")
                end

                local function as_outage(handle, cause)
                  local body = handle:body()
                  local headers = handle:headers()
                  local text = '{"error": "electric_unavailable", "message": "' .. cause .. '"}'
                  headers:remove("content-length")
                  if body then headers:replace("content-length", body:setBytes(text)) end
                  headers:remove("content-encoding")
                  headers:remove("www-authenticate")
                  headers:replace(":status", "503")
                  headers:replace("content-type", "application/json")
                  headers:replace("cache-control", "no-store")
                  if not headers:get("retry-after") then headers:add("retry-after", "1") end
                end

                function envoy_on_response(handle)
                  local status = handle:headers():get(":status")
                  if status < "401" then return end
                  local allowed = handle:streamInfo():dynamicMetadata():get("electric-authz")
                  if not allowed then return end
                  if status == "401" then  -- it would sign users out
                    local cause = "Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET."
                    handle:logErr(cause)
                    as_outage(handle, cause)
                  elseif status >= "500" then  -- its body can quote anyone's row
                    as_outage(handle, "The request to Electric failed with status " .. status .. ". See its log for the cause.")
                  elseif status == "409" and allowed.asked == "subset" then
                    -- With the new handle, the stream would never get the 409 that drops its rows.
                    handle:headers():replace("electric-handle", "0-0")
                  end
                end
