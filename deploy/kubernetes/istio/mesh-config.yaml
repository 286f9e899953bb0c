# Not a resource: merge this into Istio's own settings (Helm values, or spec of an IstioOperator).
meshConfig:
  extensionProviders:
    - name: electric-authz
      envoyExtAuthzGrpc:
        service: electric-authz.electric.svc.cluster.local
        port: 9191
        timeout: 5s
        failOpen: false
        statusOnError: "503"  # the default, 403, would end a client's sync
        includeRequestBodyInCheck:
          maxRequestBytes: 1048576
          packAsBytes: true
    # For the gateway's Telemetry resource. Istio's own formats print the query, which holds
    # Electric's secret after the rewrite. This one holds under either accessLogEncoding.
    - name: electric-access-log
      envoyFileAccessLog:
        logFormat:
          labels:
            time: "%START_TIME%"
            method: "%REQ(:METHOD)%"
            path: "%REQ_WITHOUT_QUERY(:PATH)%"
            status: "%RESPONSE_CODE%"
