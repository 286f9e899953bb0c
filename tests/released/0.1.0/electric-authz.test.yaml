cases:
  - &member
    name: a member
    claims: {sub: ann, orgs: [acme]}
    answers: {revoked: {rows: []}}
    facts: {teams: [web]}
    request: /sync/shapes/tasks?status=open
    expect: {rule: 2, shape: {params: [[web], open]}}
  - <<: *member
    name: staff
    claims: {sub: root, roles: [staff]}
    request: /api/tasks?view=open
    expect: {rule: 1, facts: {staff: true}}
  - <<: *member
    name: a tenant's recent events
    headers: {x-org: acme}
    now: 2026-03-10T09:00:00Z
    request: /sync/shapes/events
    expect: {shape: {table: org_acme.events, electric: eu, params: [2026-03-09T00:00:00Z]}}
  - <<: *member
    name: a drafted shape
    claims: {sub: 00000000-0000-0000-0000-00000000000a, role: authenticated}
    facts: {orgs: [1]}
    request: /sync/shapes/docs
    expect: {status: 200}
  - name: a session that has ended
    refused: cookie
    request: /sync/shapes/news
    expect: {status: 200}
