version: 1
electric:
  url: http://electric:3000
  secret: ${ELECTRIC_SECRET}
issuers:
  - name: app
    secret: ${AUTH_SECRET}
shapes:
  items:
    table: items
    columns: [id, org_id, title]
    rules:
      - where: org_id = $1
        params: [claims.org_id]
listen:
  grpc: 0.0.0.0:9191
  http: 0.0.0.0:9192
  proxy_key: ${ELECTRIC_AUTHZ_PROXY_KEY}
