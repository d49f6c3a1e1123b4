-- A change to a project restamps only the shards that hold its keys.
--
-- The change cannot see a key that is still being minted, and a lookup could keep that key with the project's old state.
-- So the two exclude each other on the project's row: a change locks it FOR UPDATE before it looks for keys, and a key
-- that joins the project locks it FOR KEY SHARE. Either the change sees the key, or the key appears after the change.

-- A row trigger for any table whose rows are part of a project's state. Its argument names the column with the
-- project's id. It runs as its owner, so that whoever may change the table can.
create function strathon_auth.restamp_project() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp
-- A plan that suits the largest project would scan every key for a small one.
set enable_seqscan = off as $$
declare
  -- This many keys are in every shard anyway, and reading more would make the change slow.
  many_keys constant integer := 10000;
  project_ids uuid[] := array[to_jsonb(old) ->> tg_argv[0], to_jsonb(new) ->> tg_argv[0]];
  is_exact boolean;
  shards integer[];
begin
  perform from strathon_auth.projects where id = any(project_ids) order by id for update;
  -- Above read committed, the next statement misses keys that are newer than the transaction, whatever is locked.
  -- And with foreign keys switched off, there may have been no row to lock.
  is_exact := current_setting('transaction_isolation') in ('read committed', 'read uncommitted')
    and (found or current_setting('session_replication_role') <> 'replica');

  select case when is_exact and count(*) < many_keys then array_agg(distinct shard) else '{-1}' end into shards
  from (
    select strathon_auth.shard_of(key_hash) as shard from strathon_auth.api_keys
    where project_id = any(project_ids) and revoked_at is null limit many_keys
  ) keys;
  perform strathon_auth.restamp(shards);
  return null;
end
$$;

create or replace trigger restamp_on_update after update on strathon_auth.projects
for each row when (to_jsonb(old) - 'name' <> to_jsonb(new) - 'name')
execute function strathon_auth.restamp_project('id');

create trigger restamp_on_delete after delete on strathon_auth.projects
for each row execute function strathon_auth.restamp_project('id');

create or replace trigger restamp_on_removal after truncate on strathon_auth.projects
for each statement execute function strathon_auth.restamp_all();

create or replace trigger restamp_on_insert after insert on strathon_auth.project_limits
for each row when (not strathon_auth.is_new_project(new.project_id))
execute function strathon_auth.restamp_project('project_id');

create or replace trigger restamp_on_change after update or delete on strathon_auth.project_limits
for each row execute function strathon_auth.restamp_project('project_id');

-- The key's side of the lock. An ordinary insert needs no trigger, because its foreign key takes the same lock.
create function strathon_auth.lock_project_of_key() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform from strathon_auth.projects where id = new.project_id for key share;
  -- With foreign keys switched off, the project may be made, and then changed, before this key commits.
  if not found and current_setting('session_replication_role') = 'replica' then
    lock table strathon_auth.projects in exclusive mode;
  end if;
  return null;
end
$$;

create trigger lock_project_on_insert after insert on strathon_auth.api_keys
for each row execute function strathon_auth.lock_project_of_key();

-- Each of these updates can add a shard to those that hold a project's keys.
create trigger lock_project_on_update after update on strathon_auth.api_keys
for each row when (
  old.project_id <> new.project_id or old.key_hash <> new.key_hash or (old.revoked_at is not null and new.revoked_at is null)
) execute function strathon_auth.lock_project_of_key();

-- The keys of a deleted project were restamped by its deletion, so marking them revoked need not do it again.
create or replace function strathon_auth.restamp_changed() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  deleted uuid[];
begin
  -- The lock keeps the project deleted until this commits. If it is not to be had at once, the keys are restamped.
  -- Only an older transaction's deletion counts: one in this very statement does not see the keys as they were.
  deleted := array(
    select id from strathon_auth.projects
    where id = any(array(select distinct project_id from changed)) and deleted_at is not null and age(xmin) > 0
    for share skip locked);
  perform strathon_auth.restamp(array(
    select distinct strathon_auth.shard_of(key_hash) from changed where project_id <> all(deleted)));
  return null;
end
$$;

-- A trigger that is new or replaced does not fire under session_replication_role = replica until it is told to.
alter table strathon_auth.projects enable always trigger restamp_on_update, enable always trigger restamp_on_delete,
  enable always trigger restamp_on_removal;
alter table strathon_auth.project_limits enable always trigger restamp_on_insert, enable always trigger restamp_on_change;
alter table strathon_auth.api_keys enable replica trigger lock_project_on_insert,
  enable always trigger lock_project_on_update;
