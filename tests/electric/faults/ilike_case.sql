title ILIKE 'é%'
-- ilike_case: has ILIKE, and Electric ignores the case of only A to Z, on one line; store the text in one case, and use = or LIKE

title NOT ILIKE 'a%'
-- ilike_case: has ILIKE, and Electric ignores the case of only A to Z, on one line; store the text in one case, and use = or LIKE
