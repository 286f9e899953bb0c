# Every setting of format version 1.
version: 1
electric:
  secret: ${ELECTRIC_SECRET}
  source_id: source
  pass_params: [newer]
  unchecked_subsets: false
cors:
  origins: ["https://app.example"]
issuers:
  - name: api
    secret: ${AUTH_SECRET}
    algorithms: [HS256]
    shape_tokens: true
    leeway: 5s
  - name: login
    issuer: https://id.example/
    jwks_url: http://keys.internal/jwks
    insecure_http: true
    audience: [one, two]
    audience_claim: azp
    cookie: session
    bearer: true
    timeout: 2s
    refresh: 1m
    max_stale: 1h
  - name: app
    cookie: sid
    session: {url: "https://app.example/me", headers: {X-Key: k}, cache: 5s, subject_claim: user.id, expires_claim: until}
  - name: opaque
    audience: one
    introspection: {url: "https://id.example/introspect", client_id: c, client_secret: s}
authorizers:
  acl: {url: "https://acl.example/check", headers: {X-Key: k}, timeout: 500ms, cache: 1s, max_concurrent: 5, max_answer: 8KiB}
  spicedb: {spicedb: "spicedb.example:50051", token: t, tls: true, fully_consistent: false}
shapes:
  items:
    table: items
    columns: [id, org_id, title]
    queryable_columns: [id, org_id, title, rank]
    rules:
      - when: has(claims.roles) && "admin" in claims.roles
        all_rows: true
      - when: issuer == "api" && has(claims.guest)
        where: (owner = $1 OR public) /* either */;
        params: [claims.sub]
        columns: [id, title]
      - where: org_id = $1
        params: [claims.org_id]
  tasks:
    path: /projects/{project}/tasks
    table: '"App"."Tasks"'
    subsets: false
    rules:
      - ask: {authorizer: acl, input: '{"user": claims.sub, "project": path.project}', allow: answer.ok}
        where: project = $1 AND team = ANY($2) AND id IN (SELECT id FROM shared WHERE kind = $3)
        params: [path.project, answer.teams, 'params["3"]']
  news:
    table: articles
    anonymous: true
    rules:
      - where: published = true
gatekeeper:
  url: https://sync.example/v1/shape
  secret: ${GATEKEEPER_SECRET}
  ttl: 36500d
listen:
  grpc: 127.0.0.1:39191
  http: 127.0.0.1:39192
  admin: "off"
  public: 127.0.0.1:39194
  insecure_open: false
  drain: 1s
limits: {token: 16KiB, body: 1MiB, target: 9900, cached_tokens: 10000}
log: {sample_allows: 0.5}
