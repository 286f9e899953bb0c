title < 'a'
-- text_order: orders title, and Electric orders text by its bytes; declare the column COLLATE "C"

n::text < $1
-- text_order: orders n, and Electric orders text by its bytes; declare the column COLLATE "C"

GREATEST(title, 'a') = 'a'
-- text_order: orders title, and Electric orders text by its bytes; declare the column COLLATE "C"

'a' < $1
-- text_order: orders a value, and Electric orders text by its bytes; declare the column COLLATE "C"

c_text < 'a'
-- passes as it is
