-- While a snapshot stays open, as a backup's does, Postgres keeps every row that has been folded out of the usage log.
-- Reads pass over those rows by starting at a floor, so the index of buckets needs the id as well. The log holds about
-- a minute of traffic however large the database is, so the index is quick to build.
drop index strathon_auth.usage_log_by_bucket;
create index usage_log_by_bucket on strathon_auth.usage_log (bucket, id);

-- One row. Every row of the log with a lower id has been folded, and none with a lower id can still be committed.
-- The floor only rises, so its index leads to the current version of this row ahead of any that a snapshot keeps.
create table strathon_auth.usage_log_floor (first_id bigint primary key);

insert into strathon_auth.usage_log_floor
select coalesce((select min(id) from strathon_auth.usage_log), last_value) from strathon_auth.usage_log_id_seq;
