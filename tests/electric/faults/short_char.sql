padded = 'a'
padded = 'a  '

-- $1: a
padded = $1
-- $2: a
-- $3: a  
padded IN ($2, $3)

padded NOT IN ('a', 'abc')
padded NOT IN ('a  ', 'abc')

-- $1: a
$1 <> padded
-- $2: a
-- $3: a  
NOT padded IN ($2, $3)

-- $1: a
padded IS DISTINCT FROM $1
-- $2: a
-- $3: a  
padded IN ($2, $3) IS NOT TRUE

-- $1: {a,abc}
padded = ANY($1)
-- $2: {"a","a  ","abc","abc"}
padded = ANY($2)

padded = ANY('{a}')
padded = ANY('{"a  "}')

-- $1: abc
padded = $1
-- passes as it is

-- $1: {abc}
padded = ANY($1)
-- passes as it is

-- $1: a
$1 NOT IN (padded, 'abc')
-- $2: a
-- $3: a  
NOT padded IN ($2, $3) AND 'abc' <> $1
