unlogged
-- unlogged_table: Electric cannot follow the unlogged items; run ALTER TABLE ... SET LOGGED

plain
-- passes as it is
