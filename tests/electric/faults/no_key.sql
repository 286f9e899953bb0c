keyless
-- no_key: public.items has no primary key, so Electric takes two equal rows for one; add a primary key

plain
-- passes as it is
