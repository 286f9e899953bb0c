n <> ALL('{1,NULL}')
-- list_literal: has a list with NULL, a \ or another list in it, which Electric misreads; pass a plain list as a parameter

n = ANY('{{1}}')
-- list_literal: has a list with NULL, a \ or another list in it, which Electric misreads; pass a plain list as a parameter

title = ANY('{"a\\b"}')
-- list_literal: has a list with NULL, a \ or another list in it, which Electric misreads; pass a plain list as a parameter

n <> ALL('{1,2}')
-- passes as it is
