# Envoy in front of Electric, asking electric-authz by gRPC about each request.
# Printed by `electric-authz proxy-config envoy`. Run it with `envoy -c FILE`.
# Keep the log level at info or above: debug logs show the rewritten URL, with Electric's secret.
# Set ELECTRIC_AUTHZ_PROXY_KEY in Envoy's environment to the value of listen.proxy_key.
static_resources:
  listeners:
  - name: sync
    address: {socket_address: {address: "0.0.0.0", port_value: 8080}}
    per_connection_buffer_limit_bytes: 1114112
    filter_chains:
    # Speaks HTTP/1.1 and cleartext HTTP/2. Browsers stall at six shapes without HTTP/2, and use
    # it only over TLS: pass --tls-cert and --tls-key, or end TLS in front of Envoy.
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: sync
          stream_idle_timeout: 120s  # a long poll is silent for 20 s
          max_request_headers_kb: 64
          # Logs failures only, and never the query, which holds Electric's secret by then.
          access_log:
          - name: envoy.access_loggers.stdout
            filter:
              status_code_filter:
                comparison: {op: GE, value: {default_value: 500, runtime_key: access_log.min_status}}
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
              log_format:
                json_format:
                  time: "%START_TIME%"
                  request_id: "%REQ(X-REQUEST-ID)%"
                  path: "%PATH(NQ:PATH)%"
                  status: "%RESPONSE_CODE%"
                  cause: "%RESPONSE_CODE_DETAILS%"
          # What clients get when the service or Electric is out of reach. They retry by themselves.
          local_reply_config:
            mappers:
            - filter:
                extension_filter:
                  name: envoy.access_loggers.extension_filters.cel
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                    expression: >-
                      response.code_details.matches("^(upstream_|no_healthy_upstream)") && xds.cluster_name.startsWith("electric")
              status_code: 503
              body: {inline_string: '{"error": "service_unavailable", "message": "Authorization or Electric is out of reach. Try again shortly."}'}
              body_format_override:
                text_format_source: {inline_string: "%LOCAL_REPLY_BODY%"}
                content_type: application/json
              headers_to_add:
              - header: {key: retry-after, value: "1"}
              - header: {key: cache-control, value: no-store}
              - header: {key: x-electric-local, value: "true"}  # tells the Lua filter whose 503 it is
            - filter:
                extension_filter:
                  name: envoy.access_loggers.extension_filters.cel
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                    expression: >-
                      response.code_details == "ext_authz_error"
              status_code: 503
              body: {inline_string: '{"error": "service_unavailable", "message": "Authorization or Electric is out of reach. Try again shortly."}'}
              body_format_override:
                text_format_source: {inline_string: "%LOCAL_REPLY_BODY%"}
                content_type: application/json
              headers_to_add:
              - header: {key: access-control-allow-origin, value: "*"}
              - header: {key: access-control-expose-headers, value: retry-after}
              - header: {key: retry-after, value: "1"}
              - header: {key: cache-control, value: no-store}
              - header: {key: x-electric-local, value: "true"}  # tells the Lua filter whose 503 it is
          route_config:
            virtual_hosts:
            - name: sync
              domains: ["*"]
              routes:
              # Live answers are small, and streams must not wait, so only the others are compressed.
              - match:
                  query_parameters: [{name: live, string_match: {exact: "true"}}]
                  prefix: /
                route:
                  cluster: electric
                  timeout: 0s  # the default of 15 s would cut long polls and SSE streams
                  # Electric closes a connection after some requests, with no warning.
                  retry_policy: {retry_on: reset, num_retries: 3, retry_back_off: {base_interval: 0.002s}}
                  host_rewrite_literal: "electric:3000"
                request_headers_to_remove: [authorization, cookie, origin, x-forwarded-proto]
                # electric-authz supplies CORS. Older versions of Electric echo the query in Location.
                response_headers_to_remove: [access-control-allow-origin, access-control-expose-headers, location]
              - match:
                  prefix: /
                route:
                  cluster: electric
                  timeout: 0s  # the default of 15 s would cut long polls and SSE streams
                  # Electric closes a connection after some requests, with no warning.
                  retry_policy: {retry_on: reset, num_retries: 3, retry_back_off: {base_interval: 0.002s}}
                  host_rewrite_literal: "electric:3000"
                typed_per_filter_config:
                  envoy.filters.http.compressor:
                    "@type": type.googleapis.com/envoy.config.route.v3.FilterConfig
                    config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.compressor.v3.CompressorPerRoute
                      overrides: {}
                request_headers_to_remove: [authorization, cookie, origin, x-forwarded-proto]
                # electric-authz supplies CORS. Older versions of Electric echo the query in Location.
                response_headers_to_remove: [access-control-allow-origin, access-control-expose-headers, location]
          http_filters:
          - name: envoy.filters.http.ext_authz
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
              transport_api_version: V3
              failure_mode_allow: false
              charge_cluster_response_stats: false
              status_on_error: {code: ServiceUnavailable}  # the default, 403, would end a client's sync
              # A POST body can replace the shape, so it is checked too. One byte more than the
              # limit lets electric-authz tell the client why it refuses.
              with_request_body: {max_request_bytes: 1048577, allow_partial_message: true, pack_as_bytes: true}
              allowed_headers:
                patterns:
                - exact: authorization
                - exact: cookie
                - exact: origin
                - exact: x-request-id
                - exact: traceparent
                - exact: x-envoy-auth-partial-body
                - prefix: access-control-request-
                - exact: content-length
              encode_raw_headers: true
              grpc_service:
                envoy_grpc: {cluster_name: authz}
                timeout: 5s  # longer than the slowest decision
                initial_metadata:
                - {key: electric-authz-default, value: "a35d005b57fd5dbf"}  # which Electric this file is for
                - {key: x-electric-authz-key, value: "%ENVIRONMENT(ELECTRIC_AUTHZ_PROXY_KEY)%"}
                # A check that was cut off is asked again, of another replica if there is one.
                retry_policy:
                  retry_on: connect-failure,reset,refused-stream,unavailable,cancelled
                  num_retries: 3
                  # Envoy also takes max_interval as the time limit of each try.
                  retry_back_off: {base_interval: 0.01s, max_interval: 5s}
                  host_selection_retry_max_attempts: 3
                  retry_host_predicate:
                  - name: envoy.retry_host_predicates.previous_hosts
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
          - name: envoy.filters.http.lua
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
              clear_route_cache: false
              default_source_code:
                inline_string: |
                  -- Nearly every line calls into Envoy, which LuaJIT does faster without compiling.
                  jit.off()

                  -- Only these reach Electric.
                  local passed = {}
                  for name in (":authority :method :path :scheme content-length x-forwarded-proto accept accept-encoding content-type if-none-match traceparent tracestate user-agent x-request-id"):gmatch("%S+") do
                    passed[name] = true
                  end

                  function envoy_on_request(handle)
                    local headers = handle:headers()
                    if headers:get(":method") == "POST" or headers:get(":path"):find("&subset__", 1, true) then
                      handle:streamInfo():dynamicMetadata():set("electric-authz", "subset", true)
                    end
                    local others = {}
                    for name in pairs(headers) do
                      if not passed[name] then others[#others + 1] = name end
                    end
                    for _, name in ipairs(others) do headers:remove(name) end
                    handle:streamInfo():dynamicMetadata():set("electric-authz", "allowed", true)
                  end

                  local function as_outage(handle, text)
                    local body = handle:body()
                    local headers = handle:headers()
                    headers:remove("content-length")
                    if body then headers:replace("content-length", body:setBytes(text)) end
                    headers:remove("content-encoding")
                    headers:remove("www-authenticate")
                    headers:replace(":status", "503")
                    headers:replace("content-type", "application/json")
                    headers:replace("cache-control", "no-store")
                    if not headers:get("retry-after") then headers:add("retry-after", "1") end
                  end

                  -- An error of electric-authz, or of Envoy's own, is left as it is.
                  local function is_electrics(handle)
                    if handle:headers():get("x-electric-local") then
                      handle:headers():remove("x-electric-local")
                      return false
                    end
                    return handle:streamInfo():dynamicMetadata():get("electric-authz") ~= nil
                  end

                  local function is_subset(handle)
                    local noted = handle:streamInfo():dynamicMetadata():get("electric-authz")
                    return noted and noted.subset
                  end

                  -- Electric's answers are `public`. Keep their lifetime, but for this client alone.
                  local function private(given)
                    local kept = {}  -- electric-authz adds `private`
                    for directive in given:gmatch("[^%s,]+") do
                      local name, seconds = directive:match("^([^=]*)=?(%d*)")
                      if name == "max-age" and (tonumber(seconds) or 0) > 0 then directive = "max-age=0" end
                      if name ~= "public" and name ~= "private" and name ~= "s-maxage" and name:sub(1, 6) ~= "stale-" then
                        kept[#kept + 1] = directive
                      end
                    end
                    return table.concat(kept, ", ")
                  end

                  local last_given, last_kept
                  function envoy_on_response(handle)
                    local headers = handle:headers()
                    local status = headers:get(":status")
                    if status == "401" and is_electrics(handle) then  -- it would sign users out
                      handle:logErr("Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET.")
                      return as_outage(handle, '{"error": "electric_unavailable", "message": "Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET."}')
                    elseif status >= "500" and is_electrics(handle) then  -- its body can quote anyone's row
                      return as_outage(handle, ('{"error": "electric_unavailable", "message": "The request to Electric failed with status %s. See its log for the cause."}'):format(status))
                    elseif status == "409" and is_subset(handle) then
                      -- With the new handle, the stream would never get the 409 that drops its rows.
                      headers:replace("electric-handle", "0-0")
                    end
                    local given = headers:get("cache-control") or ""
                    if given == "no-store" then return end
                    if given ~= last_given then last_given, last_kept = given, private(given) end
                    headers:replace("cache-control", last_kept)
                    -- Compression weakens the ETag, and Electric would not answer that with 304.
                    local etag = headers:get("etag")
                    if etag and etag:sub(1, 2) == "W/" then headers:replace("etag", etag:sub(3)) end
                  end
          - name: envoy.filters.http.compressor
            disabled: true  # but for the route that asks for it
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.compressor.v3.Compressor
              response_direction_config:
                weaken_etag_on_compress: true
              compressor_library:
                name: gzip
                typed_config: {"@type": type.googleapis.com/envoy.extensions.compression.gzip.compressor.v3.Gzip}
          - name: envoy.filters.http.router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
              suppress_envoy_headers: true
              dynamic_stats: false  # counters for each status code cost CPU; turn on if you read them
  clusters:
  - name: electric
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 2s
    load_assignment:
      cluster_name: electric
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: "electric", port_value: 3000}}}
    # Every client holds a request open; the default of 1,024 would run out.
    circuit_breakers:
      thresholds:
      - {max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000, max_retries: 1000000}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        common_http_protocol_options: {idle_timeout: 20s}  # before the other side closes it
        explicit_http_config:
          http_protocol_options: {}
  - name: authz
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 2s
    load_assignment:
      cluster_name: authz
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: "authz", port_value: 9191}}}
    # Every client holds a request open; the default of 1,024 would run out.
    circuit_breakers:
      thresholds:
      - {max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000, max_retries: 1000000}
    # Each connection lands on one worker, so Envoy is made to open several and to renew them.
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        common_http_protocol_options: {idle_timeout: 20s, max_requests_per_connection: 500}  # before the other side closes it
        explicit_http_config:
          http2_protocol_options: {max_concurrent_streams: 8}
    health_checks:
    - timeout: 2s
      interval: 1s
      no_traffic_interval: 1s
      healthy_threshold: 1
      unhealthy_threshold: 2
      grpc_health_check:  # the stamp lets electric-authz say when this file is stale
        initial_metadata: [{header: {key: electric-authz-file, value: origins-1c2611.headers-4f53cd.limits-b7f73f.max_age-5feceb.timeouts-5.gatekeeper-0.proxy_key-1.version-2}}]
