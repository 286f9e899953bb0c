mood > 'good'
-- enum_comparison: orders or looks up the enum mood, which Electric reads only as text; list its labels with IN, or pass them to = ANY($1)

mood IN (SELECT mood FROM teams)
-- enum_comparison: orders or looks up the enum mood, which Electric reads only as text; list its labels with IN, or pass them to = ANY($1)

GREATEST(mood, 'good') IS NULL
-- enum_comparison: orders or looks up the enum mood, which Electric reads only as text; list its labels with IN, or pass them to = ANY($1)

mood = 'good'
-- passes as it is
