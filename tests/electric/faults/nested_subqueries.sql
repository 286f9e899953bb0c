id IN (SELECT id FROM teams WHERE id IN (SELECT id FROM teams WHERE id IN (SELECT id FROM orgs)))
-- nested_subqueries: has subqueries three deep, or one inside a NOT IN, and Electric applies a transaction to each in turn; make the innermost one a fact

id NOT IN (SELECT id FROM teams WHERE id IN (SELECT id FROM orgs))
-- nested_subqueries: has subqueries three deep, or one inside a NOT IN, and Electric applies a transaction to each in turn; make the innermost one a fact

id IN (SELECT id FROM teams WHERE id IN (SELECT id FROM orgs))
-- passes as it is
