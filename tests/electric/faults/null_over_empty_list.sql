(n <> ALL($1)) IS NOT TRUE
-- null_over_empty_list: keeps rows out by ANY or ALL, which Electric gets wrong if n is null and the list is empty; add AND n IS NOT NULL

(n + 1 = ANY($1)) IS NOT FALSE
-- null_over_empty_list: keeps rows out by ANY or ALL, which Electric gets wrong if n is null and the list is empty; wrap that in COALESCE

(n IS NOT NULL OR n <> ALL($1)) IS NOT TRUE
-- null_over_empty_list: keeps rows out by ANY or ALL, which Electric gets wrong if n is null and the list is empty; add AND n IS NOT NULL

(n IS NOT NULL AND n <> ALL($1)) IS NOT TRUE
-- passes as it is

(id <> ALL($1)) IS NOT TRUE
-- passes as it is

n <> ALL($1)
-- passes as it is
