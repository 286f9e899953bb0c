done::text <> 'true'
-- unlike_cast: casts done from bool to text, which Electric does differently; compare it in its own type

price::int = 1
-- unlike_cast: casts price from numeric to int4, which Electric does differently; compare it in its own type

tags::text = 'a'
-- unlike_cast: casts tags from text to text, which Electric does differently; compare it in its own type

mood::text = 'good' AND n::text = '1' AND ref::text = 'a' AND day::text = 'a'
-- passes as it is

n::int8 = 1 AND done::int = 1
-- passes as it is
