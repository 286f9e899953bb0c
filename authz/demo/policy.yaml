version: 1
electric:
  url: ${ELECTRIC_URL}
  secret: ${ELECTRIC_SECRET}
cors:
  origins: ["${PAGE_ORIGIN}"]

issuers:
  - name: app
    secret: ${AUTH_SECRET}
    shape_tokens: true
    cookie: demo_session

shapes:
  items:
    table: ${DEMO_TABLE}
    columns: [id, org_id, title]
    rules:
      - when: has(claims.roles) && "admin" in claims.roles
        all_rows: true
      - where: org_id = $1
        params: [claims.org_id]

gatekeeper:
  url: http://${PROXY}/v1/shape
  secret: ${GATEKEEPER_SECRET}

listen:
  grpc: ${GRPC}
  http: ${HTTP}
  admin: ${ADMIN}
  public: ${PUBLIC}
  drain: 0s
