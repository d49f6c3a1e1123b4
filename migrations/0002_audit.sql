create table strathon_auth.audit_events (
  id uuid primary key default gen_random_uuid(),
  occurred_at timestamptz not null default clock_timestamp(),
  project_id uuid not null,
  action text collate "C" not null,
  actor_type text not null,
  actor_id text collate "C" not null,
  actor_display text not null,
  resource_type text not null,
  resource_id text collate "C" not null,
  request_id text,
  source_ip text,
  user_agent text,
  before_state jsonb,
  after_state jsonb
);

create index audit_events_by_age on strathon_auth.audit_events (project_id, occurred_at, id);
create index audit_events_by_action on strathon_auth.audit_events (project_id, action, occurred_at, id);
create index audit_events_by_actor on strathon_auth.audit_events (project_id, actor_id, occurred_at, id);
create index audit_events_by_resource on strathon_auth.audit_events (resource_id);

create function strathon_auth.refuse_change() returns trigger language plpgsql as $$
begin
  raise 'audit_events is append-only: % is not allowed', tg_op;
end
$$;

create trigger append_only before update or delete or truncate on strathon_auth.audit_events
for each statement execute function strathon_auth.refuse_change();
