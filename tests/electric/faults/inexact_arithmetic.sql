price + 0.2 > 0.3
-- inexact_arithmetic: calculates with fractions, months or intervals, which Electric rounds differently; keep the result in a column, or use integers

sent + interval '1 month' > '2020-01-01'
-- inexact_arithmetic: calculates with fractions, months or intervals, which Electric rounds differently; keep the result in a column, or use integers

sent + span > '2020-01-01'
-- inexact_arithmetic: calculates with fractions, months or intervals, which Electric rounds differently; keep the result in a column, or use integers

n ^ 2 = 4
-- inexact_arithmetic: calculates with fractions, months or intervals, which Electric rounds differently; keep the result in a column, or use integers

sent + 1 > '2020-01-01'
-- inexact_arithmetic: calculates with fractions, months or intervals, which Electric rounds differently; keep the result in a column, or use integers

n / 2 > 2 AND day + 1 > '2020-01-01' AND sent - interval '7 days' > '2020-01-01'
-- passes as it is
