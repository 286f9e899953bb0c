version: 1
cases:
  - name: a member
    claims: {sub: ann, org_id: acme}
    issuer: login
    request: /v1/shape?table=items&columns=id
    expect:
      rule: 3
      shape: {table: items, where: org_id = $1, params: [acme], columns: [id], queryable_columns: [id, org_id, rank, title]}
  - name: an admin
    claims: {roles: [admin]}
    request: /shapes/items
    expect: {shape: {where: null}}
  - name: a guest, whose rule has a top-level OR
    claims: {sub: gus, guest: true}
    request: /shapes/items
    method: POST
    body: {where: id > 1, order_by: title DESC, limit: 5}
    expect: {shape: {where: "(owner = $1 OR public) /* either */;", params: {"1": gus}}}
  - name: an answer
    claims: {sub: ann}
    request: /projects/p%201/tasks?params[3]=doc
    answers: {acl: {ok: true, teams: [2, 1]}}
    expect: {shape: {params: [p 1, '{"1","2"}', doc]}}
  - name: an outage
    claims: {sub: ann}
    request: /projects/p/tasks
    expect: {status: 503, reason: authorizer_unavailable}
  - name: a stranger
    request: /shapes/news
    expect: {status: 200}
