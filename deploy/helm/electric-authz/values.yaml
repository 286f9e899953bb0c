image:
  repository: registry.example.com/electric-authz  # build the Dockerfile and push it
  tag: ""  # by default the chart's version; with a proxy, that and -proxy, or -cache
  pullSecrets: []

# The configuration, which must be given as a file or as text, and reaches the service byte for
# byte. The chart sets its listeners.
policyFile: ""  # --set-file policyFile=electric-authz.yaml
policy: ""  # or text, under `policy: |`
# The text of each file that the policy includes, by its path: --set-file 'include.drafted\.yaml=drafted.yaml'
include: {}

electricUrl: http://electric:3000  # the policy's ${ELECTRIC_URL}, unless env or secret.keys sets it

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
  cache: false  # also run Varnish, between the proxy and Electric
  cacheMiB: 256  # of answers that it keeps, for each Electric
  openPolls: 5000  # for each pod to hold at once; a client holds one for each of its shapes

env: []  # such as OTEL_EXPORTER_OTLP_ENDPOINT
workers: 1  # one for each core
replicas: 2
resources:  # memory that is not set here follows from workers and proxy.openPolls
  requests: {cpu: 250m}
ipv6: false  # listen on both families, for an IPv6 or dual-stack cluster
volumes: []  # more of them, such as a private authority's certificate
volumeMounts: []
serviceAccount:
  name: ""  # one that exists; by default the namespace's
  mountToken: false  # for an issuer that fetches the cluster's own keys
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
