-- $1: {{a},{b}}
title = ANY($1)
-- denied: $1 must be a flat list with no NULL

-- $1: {a,NULL}
title <> ALL($1)
-- denied: $1 must be a flat list with no NULL

-- $1: {a,null}
NOT title = ANY($1::text[])
-- denied: $1 must be a flat list with no NULL

-- $1: {a,NULL}
title > ANY($1)
-- denied: $1 must be a flat list with no NULL

-- $1: {a,NULL}
NOT title <> ALL($1)
-- denied: $1 must be a flat list with no NULL

-- $1: {a\b}
title = ANY($1)
-- denied: $1 must be a flat list with no NULL

-- $1: {a,NULL}
title = ANY($1)
-- passes as it is

-- $1: {"null"}
title <> ALL($1)
-- passes as it is
