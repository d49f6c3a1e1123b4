-- A stream posts sealed audit events to a URL. docs/webhooks.md describes it.
create table strathon_auth.audit_streams (
  id uuid primary key,
  project_id uuid not null,
  name text not null,
  url text not null,
  -- Empty means all.
  categories text[] not null,
  all_projects boolean not null,
  -- Signing needs the secret itself, so a digest would not do.
  secret bytea not null,
  created_at timestamptz not null,
  created_by uuid not null,
  create_event_id uuid not null,
  paused_at timestamptz,
  pause_reason text,

  -- Nothing up to here is left to deliver. It is a seal's `position` with all_projects, and else its `sequence_no`.
  cursor bigint not null,
  -- When a replica should next take the stream. Null while it has nothing to deliver.
  due_at timestamptz,
  -- Set while a replica has the stream. That replica keeps moving `due_at` on, so the claim runs out if it dies.
  claim uuid,
  -- Counts the times that it may have got more to deliver, so that one during a claim is not missed.
  wakeups bigint not null default 0,
  -- Whether the last attempt failed or took long.
  is_slow boolean not null default false,

  -- Failed attempts in a row, and when the first of them was.
  failures integer not null default 0,
  failing_since timestamptz,
  last_error text,
  last_error_at timestamptz,
  last_delivered_at timestamptz
);

create index audit_streams_by_project on strathon_auth.audit_streams (project_id);
create index audit_streams_of_all_projects on strathon_auth.audit_streams (id) where all_projects;
create index audit_streams_due on strathon_auth.audit_streams (is_slow, due_at) where due_at is not null and paused_at is null;
