-- $1: a\\b
$1 = ANY(tags)
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\b
$1 <> ALL(tags)
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\b
id IN (SELECT id FROM teams WHERE $1 = ANY(tags))
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\b
NOT $1 = ANY(tags)
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\\b
tags && ARRAY[$1]
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\b
NOT ARRAY[$1]::text[] <@ tags
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\b
$1 = ANY(tags)
-- denied: Electric cannot look for the \ of $1 in an array

-- $1: a\\b
title = ANY(ARRAY[$1])
-- passes as it is
