# Prometheus rules. A counter with labels appears only at its first event, which increase() does
# not count; the `unless ... offset` parts catch that one.
groups:
  - name: electric-authz
    rules:
      - alert: ElectricAuthzUnavailable
        expr: |
          sum by (job, reason) (
            increase(electric_authz_decisions_total{reason=~".*_unavailable|overloaded|deadline_exceeded|unsafe_policy|invalid_proxy_key|internal_error"}[5m]) > 0
            or (
              electric_authz_decisions_total{reason=~".*_unavailable|overloaded|deadline_exceeded|unsafe_policy|invalid_proxy_key|internal_error"}
              unless electric_authz_decisions_total offset 5m
            )
          )
        labels: {severity: critical}
        annotations:
          summary: Clients get 503 {{ $labels.reason }}; the decision's log line has the cause.
      - alert: ElectricAuthzExpressionsFailing
        expr: |
          sum by (job, shape) (rate(electric_authz_decisions_total{reason="expression_failed"}[5m]))
            / sum by (job, shape) (rate(electric_authz_decisions_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The rules of {{ $labels.shape }} fail on over 5% of requests; a claim may have changed.
      - alert: ElectricAuthzCacheTooSmall
        expr: |
          sum by (job, cache) (rate(electric_authz_cache_total{cache=~"token|handle", result="miss"}[15m])) > 10
          and sum by (job, cache) (rate(electric_authz_cache_total{result="miss"}[15m]))
            / sum by (job, cache) (rate(electric_authz_cache_total[15m])) > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Most look-ups miss; raise limits.cached_{{ $labels.cache }}s.
      - alert: ElectricAuthzCertificateExpiring
        expr: min by (job, file) (electric_authz_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: listen.tls.{{ $labels.file }} expires within a week.
      - alert: ElectricAuthzKeysOld
        expr: max by (job, issuer) (electric_authz_key_age_seconds) > 3600  # several times `refresh`
        labels: {severity: warning}
        annotations:
          summary: The keys of {{ $labels.issuer }} have not been fetched for an hour.
      - alert: ElectricAuthzCannotReachElectric
        expr: |
          sum by (job, electric) (
            increase(electric_authz_handle_calls_total{result="error"}[5m]) > 0
            or (electric_authz_handle_calls_total{result="error"} unless electric_authz_handle_calls_total offset 5m)
          )
        labels: {severity: warning}
        annotations:
          summary: Calls to confirm a handle fail; check electric.url and Electric.
      - alert: ElectricAuthzPolicyRefused
        expr: max by (job) (electric_authz_config_stale) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The file on disk was refused, so a restart would fail or change the policy.
      - alert: ElectricAuthzShapesClosed
        expr: max by (job) (electric_authz_closed_shapes) > 0
        labels: {severity: critical}
        annotations:
          summary: A risk in the policy has closed shapes; see unsafe_policy in the log.
      - alert: ElectricAuthzProxyFileStale
        expr: max by (job) (max_over_time(electric_authz_proxy_file_stale[2m])) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A proxy's file does not fit the policy; run proxy-config again.
      - alert: ElectricAuthzWorkerRestarted
        expr: sum by (job) (increase(electric_authz_worker_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A worker died; see worker_died in the log.
      - alert: ElectricAuthzProxyRestarted
        expr: sum by (job) (increase(electric_authz_proxy_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The proxy died; see proxy_died in the log.
      - alert: ElectricAuthzLogLinesDropped
        expr: sum by (job) (increase(electric_authz_log_lines_dropped_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The log's reader is too slow, and lines were lost.
      - alert: ElectricAuthzCacheRestarted
        expr: sum by (job) (increase(electric_authz_cache_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The cache died; see cache_died in the log.
      - alert: ElectricAuthzMembersLookSignedOut
        expr: |
          sum by (job) (rate(electric_authz_stale_cookies_total[5m]))
            / sum by (job) (rate(electric_authz_decisions_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most requests have a cookie that is refused and ignored; check the session URL.
      - alert: ElectricAuthzIssuerDown
        expr: max by (job, issuer) (electric_authz_issuer_down) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The keys of {{ $labels.issuer }} cannot be fetched; see key_fetch_failed in the log.
