# Written by electric-authz draft. Do not edit it: include it in your policy, and make your changes there.
# The tables, policies and grants that it was made from: 60d212138ccd8174

# What is asked of the database. The URL's role must bypass row-level security, and be a member of each role that is
# named here.
authorizers:
  orgs:
    postgres: ${DATABASE_URL}
    settings:
      row_security: '"off"'
    sql: SELECT DISTINCT org AS value FROM public.members WHERE user_id = $1 LIMIT 1000

# Each is worked out when a rule first reads it, once for a request.
# A list must fit in Electric's URL. Where one does not, the next rule falls back to a subquery, which does not take
# back a removed member's rows.
facts:
  is_authenticated: has(claims.role) && claims.role == "authenticated"
  orgs: {authorizer: orgs, input: '[claims.sub]', value: 'answer.rows.map(r, r.value)'}
  orgs_fit: size(facts.orgs) <= 150

# Clients sync /shapes/NAME. The first rule that matches wins.
# A token's role claim names its database role (anon, authenticated). With none, it is anon.
shapes:
  docs:
    table: docs
    anonymous: true
    rules:
      - when: '!has(claims.role) || claims.role == "anon"'
        where: public = true
      - when: facts.is_authenticated && has(claims.sub) && facts.orgs_fit
        where: owner = $1 OR org = ANY($2) OR public = true
        params: [claims.sub, facts.orgs]
      - when: facts.is_authenticated && has(claims.sub)
        where: owner = $1 OR org IN (SELECT org FROM members WHERE user_id = $1) OR public = true
        params: [claims.sub]
      - when: facts.is_authenticated
        where: public = true
  members:
    table: members
    rules:
      - when: facts.is_authenticated && has(claims.sub)
        where: user_id = $1
        params: [claims.sub]
