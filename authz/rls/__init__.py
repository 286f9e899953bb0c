"""Row-level security: drafting a policy from it, and holding a policy against it.

A draft is made in passes, for each table and each role. `draft` runs them.

1. `catalog` reads tables, policies, functions and roles, and `settings` what is set for
   each role and for PostgREST. They read no row.
2. `translate` turns a table's policies into one condition, of the kinds in `logic`. `scope`,
   `bodies` and `procedures` say what names and functions mean, `claims` and `stock` what is read of
   the caller, and `values` and `cases` what can be compared.
3. `asker` makes a fact of each part that does not read the row, once `reach` has found what it
   depends on, by what each piece of code `mentions`. `lookups` keeps the facts. Whatever is left
   over becomes a gap.
4. `subqueries` turns EXISTS and NOT into `column IN (SELECT ...)`, as Electric needs.
5. `dangers` takes out what is faithful and yet gives too much.
6. `rules` splits the condition into one rule for each kind of caller, with false in the place of
   each gap, which can only narrow. `lists` makes a fact of each membership.
7. `files` writes the policy, less what `risky_rules` finds in it. `preamble` gives it an issuer,
   `examples` its tests, and `redraft` the file that is kept up to date.

`compare` is apart from these: it holds a test case's rows against the database's own answer.
"""
