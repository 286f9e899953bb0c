caseless = 'a'
-- ignored_collation: compares caseless, whose collation Electric ignores; give it a deterministic one

caseless >= 'a'
-- ignored_collation: compares caseless, whose collation Electric ignores; give it a deterministic one
