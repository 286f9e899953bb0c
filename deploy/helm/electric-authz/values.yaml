image:
  repository: registry.example.com/electric-authz  # build the Dockerfile and push it
  tag: ""  # by default the chart's version; with a proxy, that and -proxy
  pullSecrets: []

# The configuration. The chart fills in `listen`. It has no shapes, as Helm would add them to yours.
policy:
  electric:
    url: http://electric:3000
    secret: ${ELECTRIC_SECRET}
  issuers:
    - name: app
      secret: ${AUTH_SECRET}
      shape_tokens: true
# Or a whole file, instead: --set-file policyFile=electric-authz.yaml
policyFile: ""

# A Secret that exists. Each variable of the policy is read from a key of it, and reloaded.
secret:
  name: electric-authz
  keys:
    AUTH_SECRET: auth-secret
    ELECTRIC_SECRET: electric-secret
    PROXY_KEY: proxy-key  # not needed with proxy.kind

proxy:
  kind: ""  # envoy, envoy-http or caddy: run it in the same container, on port 8080
  app: ""  # where other requests go
  tlsSecret: ""  # a kubernetes.io/tls Secret, to serve HTTPS

env: []  # such as OTEL_EXPORTER_OTLP_ENDPOINT
workers: 1  # one for each core
replicas: 2
resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 512Mi}
podAnnotations: {}
nodeSelector: {}
tolerations: []

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  cpuPercent: 70

disruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: true
  # Who may ask the service when it runs alone. An allow holds Electric's secret.
  proxies:
    - podSelector:
        matchLabels: {electric-authz/proxy: "true"}
  clients: []  # who may reach the chart's own proxy; none listed means anyone
  monitoring:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
