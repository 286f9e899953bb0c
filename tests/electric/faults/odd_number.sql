big = 3000000000
-- odd_number: has a number that Electric answers with 500, such as 3000000000, 1e3 or .5; put it in quotes, or in a parameter

price > 1e3
-- odd_number: has a number that Electric answers with 500, such as 3000000000, 1e3 or .5; put it in quotes, or in a parameter

price > .5
-- odd_number: has a number that Electric answers with 500, such as 3000000000, 1e3 or .5; put it in quotes, or in a parameter

big = '3000000000'
-- passes as it is

price > 0.5
-- passes as it is
