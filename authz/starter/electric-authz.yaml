# yaml-language-server: $schema=electric-authz.schema.json
version: 1

electric:
  url: ${ELECTRIC_URL}
  secret: ${ELECTRIC_SECRET}  # the one that Electric runs with

issuers:
  # Tokens signed by your backend. For an identity provider, replace `secret` with:
  #   issuer: https://tenant.example.com/
  #   audience: my-api
  - name: app
    secret: ${AUTH_SECRET}

shapes:
  items:  # clients sync /shapes/items
    table: items
    columns: [id, org_id, title]  # others cannot be read, filtered or sorted on
    rules:  # the first match wins; no match is 403
      - when: has(claims.roles) && "admin" in claims.roles
        all_rows: true
      - where: org_id = $1
        params: [claims.org_id]
