n <> ALL(nums)
-- null_over_empty_list: has ANY or ALL, which Electric gets wrong if n is null and the list is empty; add AND n IS NOT NULL

NOT n / 2 = ANY(nums)
-- null_over_empty_list: has ANY or ALL, which Electric gets wrong if n is null and the list is empty; wrap that in COALESCE

(n <> ALL('{}')) IS NOT TRUE
-- null_over_empty_list: has ANY or ALL, which Electric gets wrong if n is null and the list is empty; add AND n IS NOT NULL

n IS NOT NULL OR n <> ALL(nums)
-- null_over_empty_list: has ANY or ALL, which Electric gets wrong if n is null and the list is empty; add AND n IS NOT NULL

n IS NOT NULL AND n <> ALL(nums)
-- passes as it is

id <> ALL(nums)
-- passes as it is

n = ANY(nums) AND n <> ALL($1) AND n <> ALL('{1}')
-- passes as it is
