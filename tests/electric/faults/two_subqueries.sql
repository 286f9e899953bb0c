id IN (SELECT id FROM teams) AND n IN (SELECT n FROM teams)
-- two_subqueries: needs two subqueries to hold at once, and Electric applies a transaction to one and then to the other; make one of them a fact

NOT (id IN (SELECT id FROM teams) OR id IN (SELECT id FROM orgs))
-- two_subqueries: needs two subqueries to hold at once, and Electric applies a transaction to one and then to the other; make one of them a fact

id NOT IN (SELECT id FROM teams) AND id NOT IN (SELECT id FROM teams)
-- two_subqueries: needs two subqueries to hold at once, and Electric applies a transaction to one and then to the other; make one of them a fact

done OR (id IN (SELECT id FROM teams) AND id IN (SELECT id FROM orgs))
-- two_subqueries: needs two subqueries to hold at once, and Electric applies a transaction to one and then to the other; make one of them a fact

id IN (SELECT id FROM teams) AND n IN (SELECT id FROM teams)
-- passes as it is

id IN (SELECT id FROM teams) OR n IN (SELECT n FROM teams)
-- passes as it is
