length(title) = 1
-- unknown_function: calls length(), which Electric does not run, or may run differently; keep its result in a column, or work it out in params

concat() = 'a'
-- unknown_function: calls concat(), which Electric does not run, or may run differently; keep its result in a column, or work it out in params

concat(title, 'a') = 'a'
-- passes as it is
