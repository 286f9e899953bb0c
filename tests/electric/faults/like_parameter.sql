-- $1: a\b
title LIKE $1
-- denied: Electric does not take \ as an escape in a LIKE pattern

-- $1: a__b
title LIKE $1
-- denied: Electric's _ in a LIKE pattern stands for a byte, not a character

-- $1: a_b
title NOT LIKE $1
-- denied: Electric's _ in a LIKE pattern stands for a byte, not a character

-- $1: a__b
title NOT LIKE $1 || '%'
-- denied: Electric would misread the _ of $1 in a LIKE pattern

-- $1: a_%_b
title LIKE $1
-- denied: Electric's _ in a LIKE pattern stands for a byte, not a character

-- $1: a__b
title ILIKE $1 || '%'
-- denied: Electric's _ in a LIKE pattern stands for a byte, not a character

-- $1: a\b
title LIKE CONCAT('%', $1::text)
-- denied: Electric does not take \ as an escape in a LIKE pattern

-- $1: a__b
title LIKE lower($1) || '%'
-- denied: Electric's _ in a LIKE pattern stands for a byte, not a character

-- $1: a_b
title LIKE $1
-- passes as it is

-- $1: a__b
title LIKE $1 || '%'
-- passes as it is

-- $1: a
title NOT LIKE '_' || $1
-- passes as it is

-- $1: a%b
title NOT LIKE $1 || '%'
-- denied: Electric would misread the % of $1 in a LIKE pattern

-- $1: a\b
title LIKE $1 || '%'
-- denied: Electric would misread the \ of $1 in a LIKE pattern
