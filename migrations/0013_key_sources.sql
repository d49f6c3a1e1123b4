-- The Strathon databases in which an import has seen each imported key. A later import of the same database revokes the
-- keys whose rows have gone from it.
--
-- This is not a column of `api_keys`, because older replicas insert whole rows there. There is no foreign key, because
-- adding one would block every write to `api_keys` until all the migrations are through.
create table strathon_auth.key_sources (
  key_id uuid not null,
  source_id text collate "C" not null,
  recorded_at timestamptz not null default now(),
  primary key (key_id, source_id)
);
