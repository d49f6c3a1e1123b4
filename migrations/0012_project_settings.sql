-- A project's metadata, and whether it is suspended. A project with no row has no metadata and is not suspended.
--
-- These are not columns of `projects`, because older replicas insert whole rows there. There is no foreign key, because
-- adding one would block every write to `projects` until all the migrations are through.
create table strathon_auth.project_settings (
  project_id uuid primary key,
  metadata jsonb not null default '{}' check (
    jsonb_typeof(metadata) = 'object' and not jsonb_path_exists(metadata, 'strict $.* ? (@.type() != "string")', silent => true)),
  suspended boolean not null default false,
  -- Only the default project's keys can lift a suspension.
  constraint default_project_is_not_suspended check (not suspended or project_id <> '00000000-0000-0000-0000-000000000001')
);

create trigger restamp_on_insert after insert on strathon_auth.project_settings
for each row when (not strathon_auth.is_new_project(new.project_id))
execute function strathon_auth.restamp_project('project_id');

create trigger restamp_on_change after update or delete on strathon_auth.project_settings
for each row execute function strathon_auth.restamp_project('project_id');

create trigger restamp_on_truncate after truncate on strathon_auth.project_settings
for each statement execute function strathon_auth.restamp_all();

alter table strathon_auth.project_settings enable always trigger restamp_on_insert,
  enable always trigger restamp_on_change, enable always trigger restamp_on_truncate;
