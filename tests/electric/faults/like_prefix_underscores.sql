-- $1: a__b
title LIKE $1 || '/%'
-- $2: a__b/
-- $3: a__b0
title LIKE $1 || '/%' AND ('\n\n' LIKE '%' OR (title >= $2 AND title < $3))

-- $1: a_b
title LIKE $1 || '/%'
-- passes as it is
