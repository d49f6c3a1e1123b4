-- When each key was last presented while it was revoked, expired or disabled. Writing that to api_keys would change
-- the key's stamp, and a foreign key would lock its row. The time has no index, so that updates stay on their page.
create table strathon_auth.api_key_refusals (
  key_id uuid primary key,
  project_id uuid not null,
  last_refused_at timestamptz not null
) with (fillfactor = 70);

create index api_key_refusals_by_project on strathon_auth.api_key_refusals (project_id);
