-- $1: a
$1 = ANY(tags)
$1 = ANY(tags) AND $1 <> ALL(tags) IS FALSE

NOT 1 = ANY(nums)
NOT (1 = ANY(nums) OR NOT nums <@ nums)

1 <> ALL(nums)
NOT 1 = ANY(nums) AND nums <@ nums

NOT 1 <> ALL(nums)
-- passes as it is

(1 = ANY(nums)) IS NOT TRUE
-- passes as it is
