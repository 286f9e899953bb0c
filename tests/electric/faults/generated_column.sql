generated IS NULL
-- generated_column: reads generated, a generated column, which is null to Electric before PostgreSQL 18; fill an ordinary column by a trigger
