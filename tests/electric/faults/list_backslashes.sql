-- $1: {"a\\b",c}
title = ANY($1)
-- $2: a\b
-- $3: c
title = ANY(ARRAY[$2, $3])

-- $1: {"a\"b"}
title = ANY($1)
-- passes as it is
