title::uuid = $1
-- failing_value: casts or calculates with title, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

title::int = 7
-- failing_value: casts or calculates with title, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

100 / n > 1
-- failing_value: casts or calculates with n, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

id IN (SELECT id FROM teams WHERE title::int = 7)
-- failing_value: casts or calculates with title, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

n * n > 100
-- failing_value: casts or calculates with n, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

day + n > '2020-01-01'
-- failing_value: casts or calculates with day, which fails on some values, such as one that overflows; compare it in its own type, or keep the result in a column

n / 10 > 1 AND ref = $1::text::uuid
-- passes as it is

id IN (SELECT id FROM teams WHERE day + 7 > $1)
-- passes as it is
