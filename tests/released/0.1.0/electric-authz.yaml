# The settings that release 0.1.0 added to format version 1.
version: 1
include: [drafted.yaml]
prefix: /sync
max_age: ${MAX_AGE:-5s}
history: 1d
electric:
  url: http://electric:3000
  timeout: 1s
  secret: ${ELECTRIC_SECRET}
electrics:
  eu: {url: "http://electric-eu:3000", secret: "${ELECTRIC_SECRET}"}
cors:
  origins: ["https://*.preview.example.com"]
issuers:
  - name: app
    secret: ${AUTH_SECRET}
    shape_tokens: true
    ask: {authorizer: revoked, input: "[claims.sub]", allow: size(answer.rows) == 0}
  - name: web
    cookie: sid
    session: {url: "https://app.example/me", cookies: [sid.sig], renew: true}
  - name: keys
    header: x-api-key
    postgres: {url: "${DATABASE_URL}", sql: SELECT user_id AS sub FROM api_keys WHERE digest = $1, hash: sha256}
authorizers:
  revoked: {postgres: "${DATABASE_URL}", sql: SELECT 1 FROM revoked WHERE sub = $1, cache: 1s}
  teams_of:
    postgres: ${DATABASE_URL}
    role: member
    settings: {app.user: claims.sub}
    sql: SELECT my_teams() AS team
facts:
  staff: has(claims.roles) && "staff" in claims.roles
  teams: {authorizer: teams_of, value: "answer.rows.map(row, row.team)"}
rule_sets:
  of_team:
    - when: facts.staff
      all_rows: true
    - where: team = ANY($1)
      params: [facts.teams]
      and:
        - {when: has(query.status), where: status = $1, params: [query.status]}
shapes:
  tasks: {table: tasks, query: [status], client_where: narrow, rules: of_team}
  open_tasks:
    table: tasks
    path: /api/tasks
    match: {view: open}
    query: [status]
    client_columns: ignore
    rules: of_team
  events:
    table: events
    headers: [x-org]
    history: 1h
    rules:
      - when: headers["x-org"] in claims.orgs
        schema: '"org_" + headers["x-org"]'
        electric: '"eu"'
        where: at >= $1
        params: ['today - duration("24h")']
  news:
    table: articles
    anonymous: true
    stale_cookie: ignore
    rules:
      - where: published
  # That release only warned of this rule.
  archive:
    table: archive
    rules:
      - all_rows: true
      - {when: has(claims.guest), where: public}
gatekeeper:
  url: https://sync.example/sync/v1/shape
  secret: ${GATEKEEPER_SECRET}
  ttl: 36500d
  claims: [roles]
  ask: {authorizer: revoked, input: "[claims.sub]", allow: size(answer.rows) == 0}
limits: {cached_handles: 1000, shapes_per_minute: 100, database_connections: 4}
