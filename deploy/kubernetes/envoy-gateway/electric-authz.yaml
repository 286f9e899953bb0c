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
  admin: 0.0.0.0:9193
  public: 0.0.0.0:9194
  drain: 10s
  # This proxy cannot send a key, so the network policy is all that guards these listeners.
  insecure_open: true
