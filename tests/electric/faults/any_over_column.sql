1 > ANY(nums)
-- any_over_column: has ANY or ALL over a column in a form that Electric gets wrong for nulls and nested arrays; use && or @>

1 = ANY(nums::int8[])
-- any_over_column: has ANY or ALL over a column in a form that Electric gets wrong for nulls and nested arrays; use && or @>

(1 = ANY(nums)) IS NOT FALSE
-- any_over_column: has ANY or ALL over a column in a form that Electric gets wrong for nulls and nested arrays; use && or @>

1 = ANY(nums)
-- passes as it is

(1 <> ALL(nums)) IS NOT TRUE
-- any_over_column: has ANY or ALL over a column in a form that Electric gets wrong for nulls and nested arrays; use && or @>
