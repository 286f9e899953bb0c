-- Electric's own role. It can read the tables that are synced, and no others.
\getenv password ELECTRIC_SECRET
create role electric with login replication password :'password';
create publication electric_publication_default;

-- Repeat these for each table that a shape or a subquery names.
grant select on items to electric;
alter table items replica identity full;
alter publication electric_publication_default add table items;
