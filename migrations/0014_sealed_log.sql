-- Each project's audit events form a Merkle tree. A replica adds an event to its tree after the commit, which is called
-- sealing. docs/audit.md has the format.

-- The events that wait to be sealed. Events commit out of order, so a search by time would miss some.
create table strathon_auth.audit_queue (
  project_id uuid not null,
  position bigint generated always as identity,
  event_id uuid not null,
  queued_at timestamptz not null default clock_timestamp(),
  primary key (project_id, position)
);

-- The projects whose events from before this migration are not all sealed. Those events come first, oldest first. They
-- are not copied into the queue, since that would hold up every change for as long as the copy takes.
create table strathon_auth.audit_backlog (
  project_id uuid primary key,
  -- The newest event that is sealed.
  sealed_time timestamptz not null default '-infinity',
  sealed_id uuid not null default '00000000-0000-0000-0000-000000000000',
  -- The time of the project's last event before this migration.
  last_time timestamptz not null,
  queued_at timestamptz not null default now()
);

create table strathon_auth.audit_seals (
  project_id uuid not null,
  sequence_no bigint not null,
  event_id uuid not null unique,
  -- The order over all projects. One replica seals at a time, so a later commit always has higher positions.
  position bigint generated always as identity unique,
  -- 32 bytes each: the leaf's hash, then those of the whole subtrees of 2, 4, 8... leaves that end with this leaf.
  hashes bytea not null,
  primary key (project_id, sequence_no)
);

-- A tree's size and root, after each time that it grew.
create table strathon_auth.audit_checkpoints (
  project_id uuid not null,
  size bigint not null,
  root bytea not null,
  created_at timestamptz not null default clock_timestamp(),
  primary key (project_id, size)
);

-- The checkpoints that a replica has signed. Each row can be checked by itself, with the public key.
create table strathon_auth.audit_signatures (
  project_id uuid not null,
  key_id bytea not null,
  size bigint not null,
  root bytea not null,
  signature bytea not null,
  primary key (project_id, key_id, size)
);
create index audit_signatures_by_size on strathon_auth.audit_signatures (project_id, size);

-- As its owner, so that whoever may write an event can.
create function strathon_auth.queue_audit_events() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into strathon_auth.audit_queue (project_id, event_id) select project_id, id from added order by occurred_at, id;
  return null;
end
$$;

-- A trigger, because older replicas write events too. Making it waits for the writers that are under way, so each event
-- is either seen by the statement after it, or queued.
create trigger queue_for_sealing after insert on strathon_auth.audit_events referencing new table as added
for each statement execute function strathon_auth.queue_audit_events();
alter table strathon_auth.audit_events enable always trigger queue_for_sealing;

insert into strathon_auth.audit_backlog (project_id, last_time)
select p.id, newest.occurred_at from strathon_auth.projects p, lateral (
  select occurred_at from strathon_auth.audit_events where project_id = p.id order by occurred_at desc limit 1
) newest;
