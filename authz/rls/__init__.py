"""Row-level security: drafting a policy from it, and holding a policy against it.

A draft is made for each table and each role, by these packages in turn:

1. `database` reads tables, policies, functions, roles and settings. It reads no row.
2. `translation` turns a table's policies into one of the `conditions`. Each part that does not
   read the row becomes a fact. Whatever is left over becomes a gap.
3. `drafting` takes out what is faithful and yet gives too much, and makes a list of each
   membership. It splits the condition into one rule for each kind of caller, with false in the
   place of each gap, which can only narrow. Its `Draft` runs these three steps.
4. `writing` writes the policy, less the rules that are risks, and its first tests.

`compare` is apart from these: it holds a test case's rows against the database's own answer.
"""
