title NOT ILIKE 'é%'
-- ilike_case: keeps rows out by ILIKE, and Electric ignores the case of only A to Z; store the text in one case, and use LIKE

NOT title ILIKE 'é%'
-- ilike_case: keeps rows out by ILIKE, and Electric ignores the case of only A to Z; store the text in one case, and use LIKE

title ILIKE 'é%'
-- passes as it is
