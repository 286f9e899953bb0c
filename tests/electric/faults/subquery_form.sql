id > ANY (SELECT id FROM teams)
-- subquery_form: has a form that Electric does not run, or may run differently; keep its result in a column, and compare that

id IN (SELECT id FROM teams, orgs)
-- subquery_form: has a form that Electric does not run, or may run differently; keep its result in a column, and compare that

EXISTS (SELECT id FROM teams)
-- subquery_form: has a form that Electric does not run, or may run differently; keep its result in a column, and compare that

id IN (SELECT id FROM generate_series(1, 2) id)
-- subquery_form: has a form that Electric does not run, or may run differently; keep its result in a column, and compare that
