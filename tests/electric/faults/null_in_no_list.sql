-- $1: {}
n <> ALL($1)
true

-- $1: {}
NOT n = ANY($1)
NOT false

-- $1: {}
n = ANY($1)
-- passes as it is

-- $1: {1}
n <> ALL($1)
-- passes as it is
