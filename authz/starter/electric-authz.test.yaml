cases:
  - name: a member gets their organisation's rows
    claims: {sub: ann, org_id: acme}
    request: /shapes/items
    expect:
      shape: {where: org_id = $1, params: [acme]}
  - name: an admin gets every row
    claims: {sub: root, roles: [admin]}
    request: /shapes/items
    expect:
      shape: {where: null}
  - name: a stranger gets nothing
    request: /shapes/items
    expect: {status: 401}
