boolean_in_key
-- odd_key: Electric spells done, in the key of public.items, in two ways, so its rows never leave a client; use a primary key with no boolean, inet or domain, and make the old one UNIQUE

dotted_name
-- odd_key: Electric spells the name public."a.b" in two ways, so its rows never leave a client; rename it, with no . or / in the name

keyless_with_a_boolean
-- no_key: public.items has no primary key, so Electric takes two equal rows for one; add a primary key
-- odd_key: Electric spells done, in the key of public.items, in two ways, so its rows never leave a client; use a primary key with no boolean, inet or domain, and make the old one UNIQUE

unusual_key
-- passes as it is
