ratio IN (SELECT ratio FROM teams)
-- odd_lookup: looks up ratio in a subquery, where Electric takes two spellings of it to differ; use an integer, text, a date or a UUID

ratio = 1
-- passes as it is

done IN (SELECT done FROM teams)
-- odd_lookup: looks up done in a subquery, where Electric takes two spellings of it to differ; use an integer, text, a date or a UUID

price IN (SELECT price FROM teams)
-- odd_lookup: looks up price in a subquery, where Electric takes two spellings of it to differ; use an integer, text, a date or a UUID

sent IN (SELECT sent FROM teams)
-- odd_lookup: looks up sent in a subquery, where Electric takes two spellings of it to differ; use an integer, text, a date or a UUID
