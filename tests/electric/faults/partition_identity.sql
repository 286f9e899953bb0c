partition_without_identity
-- partition_identity: an update in the partition items_1 makes Electric reset every shape; run ALTER TABLE ... REPLICA IDENTITY FULL on each partition

plain
-- passes as it is
