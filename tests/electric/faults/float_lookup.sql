ratio IN (SELECT ratio FROM teams)
-- float_lookup: looks up ratio in a subquery, where Electric takes 0 and -0 to differ; use an integer, text or a UUID

ratio = 1
-- passes as it is
