upper(title) = 'SS'
-- letter_case: calls upper, and Electric changes the case of some letters differently; store the text in one case, and change a parameter's case in CEL

lower(title) = 'a'
-- letter_case: calls lower, and Electric changes the case of some letters differently; store the text in one case, and change a parameter's case in CEL
